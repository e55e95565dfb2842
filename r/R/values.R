# Values to and from the form that bundlereg.bridge.values describes.

to_python <- function(x) {
  if (is.null(x)) return(list(type = "null"))
  if (inherits(x, "bundlereg_fit")) x <- handle(x)
  if (inherits(x, "bundlereg_counterfactual")) x <- solved(x)
  if (inherits(x, "bundlereg_report")) x <- restored(x, "result")
  if (inherits(x, "bundlereg_micro")) x <- python(NULL, "Micro", named = unclass(x))
  if (inherits(x, "python.builtin.object") || is.function(x)) return(list(type = "object", value = x))
  if (is.raw(x)) return(list(type = "raw", value = x))
  if (is.matrix(x)) return(c(frame_to_python(as.data.frame(x)), matrix = TRUE))
  if (is.data.frame(x)) return(frame_to_python(x))
  if (is.list(x) && !inherits(x, "POSIXlt")) {
    return(list(type = "list", parts = lapply(unname(x), to_python), names = as.list(names(x))))
  }
  vector_to_python(x)
}

frame_to_python <- function(x) {
  columns <- lapply(names(x), function(name) {
    column <- x[[name]]
    if (NCOL(column) > 1) fail("The column '", name, "' holds a matrix or a table. Split it into plain columns.")
    if (is.matrix(column)) column <- column[, 1]
    to_python(unname(column))
  })
  rows <- attr(x, "row.names")
  if (is.character(rows) && identical(as.character(whole <- suppressWarnings(as.integer(rows))), rows)) rows <- whole
  list(type = "frame", columns = columns, names = as.list(enc2utf8(names(x))), rows = vector_to_python(rows))
}

vector_to_python <- function(x) {
  labels <- as.list(names(x))
  if (inherits(x, "integer64")) x <- if (all(abs(x) < 2^53, na.rm = TRUE)) as.double(x) else as.character(x)
  if (inherits(x, "haven_labelled")) x <- replace(as.vector(unclass(x)), is.na(x), NA)
  if (inherits(x, "POSIXt")) x <- as.POSIXct(format(x, "%Y-%m-%d %H:%M:%OS6"), tz = "UTC")
  if (inherits(x, "difftime")) x <- as.double(x, units = "days")
  if (!is.atomic(x) || is.complex(x)) fail("bundlereg takes numbers, text, factors and dates, not ", class(x)[1], ".")
  kinds <- c(ordered = is.ordered(x), factor = is.factor(x), text = is.character(x), logical = is.logical(x),
             date = inherits(x, "Date"), time = inherits(x, "POSIXt"), number = TRUE)
  if (is.character(x)) x <- factor(x, unique(x))
  if (anyNA(levels(x))) x <- factor(x, exclude = NA)
  list(type = names(which(kinds))[1], values = writeBin(as.double(x), raw(), endian = "little"),
       levels = as.list(enc2utf8(as.character(levels(x)))), names = labels)
}

from_python <- function(x, matrix = FALSE) {
  named <- function(values) if (length(x$names)) stats::setNames(values, unlist(x$names)) else values
  if (x$type %in% c("null", "object", "raw")) return(x$value)
  if (x$type == "list") return(named(lapply(x$parts, from_python)))
  if (x$type == "frame") return(if (matrix) matrix_from_python(x) else frame_from_python(x))
  values <- readBin(x$values, "double", length(x$values) / 8, endian = "little")
  values[is.nan(values)] <- NA
  levels <- as.character(unlist(x$levels))
  named(switch(x$type,
    number = values,
    logical = values == 1,
    text = levels[values],
    date = .Date(values),
    time = .POSIXct(values, "UTC"),
    factor(levels[values], levels, ordered = x$type == "ordered")
  ))
}

# An index with a name becomes columns, and one without becomes the row names.
frame_from_python <- function(x) {
  keys <- unlist(x$index_names)
  rows <- as.character(unlist(x$rows))
  columns <- stats::setNames(lapply(x$columns, from_python), unlist(x$names))
  index <- stats::setNames(lapply(x$index, from_python), keys)[nzchar(keys)]
  frame <- list2DF(c(index, columns), length(rows))
  if (!length(index) && !identical(rows, as.character(seq_along(rows) - 1))) row.names(frame) <- make.unique(rows)
  frame
}

matrix_from_python <- function(x) {
  values <- unlist(lapply(x$columns, from_python))
  matrix(values, length(x$rows), dimnames = list(unlist(x$rows), unlist(x$names)))
}

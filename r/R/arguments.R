# The arguments that R reads before Python does: `subset`, `weights` and `na.action` as `lm` does, and the roles.

# Weights whose code is longer than this were passed as values, as by `do.call`, and their code is no name for them.
LONGEST_LABEL <- 40

# Code as `lm` evaluates it: in the data, and then where the formula was written. Failing that, in the `caller`.
in_data <- function(code, data, formula, caller) {
  scope <- if (inherits(formula, "formula")) environment(formula) else caller
  value <- tryCatch(eval(code, data, scope), error = identity)
  if (inherits(value, "error") || is.function(value)) value <- evaluate(code, data, caller)
  value
}

# The answer is a list of one logical vector, or of text for Python to read, and is empty without a subset.
chosen_rows <- function(code, data, formula, caller) {
  if (!is.data.frame(data)) return(list())
  value <- in_data(code, data, formula, caller)
  if (inherits(value, "formula")) value <- evaluate(value[[length(value)]], data, environment(value))
  if (is.null(value)) return(list())
  if (is.character(value) && length(value) == 1 && !value %in% row.names(data)) return(list(value))
  if (is.logical(value) && length(value) %in% c(1, nrow(data))) {
    return(list(rep_len(as.vector(value & !is.na(value)), nrow(data))))
  }
  all_rows <- stats::setNames(seq_len(nrow(data)), row.names(data))
  rows <- if (is.numeric(value) || is.character(value)) tryCatch(all_rows[value], error = function(error) NULL)
  if (is.null(rows) || anyNA(rows) || anyDuplicated(rows)) {
    fail("`subset` must be true or false for each row, as in `subset = year >= 1990`, or list rows of the data once ",
         "each.")
  }
  list(all_rows %in% rows)
}

# The `name` of the column of weights, and its `values` if the data lack it. Without weights the answer is NULL.
#
# `given` is the argument itself, which is not yet evaluated. If it names a column, as text or a formula, that comes
# first. So `weights = w` with `w <- "people"` means that column, even if the data have a column `w` too.
chosen_weights <- function(code, given, data, formula, caller) {
  value <- tryCatch(given, error = identity)
  is_name <- is.character(value) && length(value) == 1
  has_columns <- any(all.vars(code) %in% names(data))
  if (is.null(value)) return(NULL)
  if (is_name && (value %in% names(data) || !has_columns)) return(list(name = value))
  if (inherits(value, "formula")) {
    code <- value[[length(value)]]
    value <- evaluate(code, data, environment(value))
  } else if (has_columns || inherits(value, "error") || is.function(value)) {
    value <- in_data(code, data, formula, caller)
  }
  if (is.name(code) && as.character(code) %in% names(data)) return(list(name = as.character(code)))
  if (!is.numeric(value) || length(value) != nrow(data)) {
    fail("`weights` must give a number for each of the ", nrow(data), " rows, as in `weights = people`, or name a ",
         "column.")
  }
  label <- if (is.language(code)) readable(code)
  if (is.null(label) || nchar(label) > LONGEST_LABEL) label <- "(weights)"
  list(name = make.unique(c(names(data), label))[ncol(data) + 1], values = as.vector(value))
}

# "omit", "exclude" or "fail", from a function such as `na.omit` or from its name.
missing_rule <- function(na.action) {
  rules <- list(omit = stats::na.omit, exclude = stats::na.exclude, fail = stats::na.fail)
  for (rule in names(rules)) {
    if (identical(na.action, rules[[rule]]) || identical(na.action, paste0("na.", rule))) return(rule)
  }
  fail("`na.action` is `na.omit`, `na.exclude` or `na.fail`. A row with a missing value cannot enter the regression.")
}

# Python's argument `missing` for this rule, unless the user has `given` another.
as_missing <- function(rule, given) {
  meant <- if (rule == "fail") "raise" else "drop"
  if (!is.null(given) && !identical(given, meant)) fail("`na.action` and `missing` disagree. Give one of them.")
  meant
}

# The column that plays a `role`, as Python finds it: the one that the `arguments` name, or else the only one that has
# the role's name in any case.
role_column <- function(role, data, arguments) {
  if (!is.null(arguments[[role]])) return(as_argument(role, arguments[[role]]))
  alike <- names(data)[tolower(names(data)) == role]
  if (length(alike) == 1) alike else role
}

# A column such as `Price` is the price only if it holds numbers, and the formula names no `price`.
price_column <- function(formula, data, arguments) {
  role_column("price", if (!"price" %in% all.vars(formula)) Filter(is.numeric, data), arguments)
}

# The columns of firms and of products, by which a vector with names is matched to the rows.
labels_in <- function(data, arguments) {
  data[intersect(unlist(lapply(c("firm", "product"), role_column, data, arguments)), names(data))]
}

# The choice of names for coefficients, checked.
chosen_naming <- function(names) {
  if (!identical(names, "R") && !identical(names, "Python")) {
    fail("`names` is \"R\" for coefficients named as `lm` names them, or \"Python\". So is the option ",
         "`bundlereg.names`.")
  }
  names
}

# Fitting. A fit holds its stored form, from which its Python object is made again after `readRDS`.

model <- function(kind) {
  function(formula, data, ..., subset = NULL) {
    rows <- chosen_rows(substitute(subset), data, formula, parent.frame())
    estimated("bridge.fit", kind, formula, data, c(list(...), subset = rows), match.call())
  }
}

logit_demand <- model("Logit")
nested_logit <- model("NestedLogit")
gne <- model("GNE")
fil <- model("FIL")
blp <- model("BLP")
bundle_logit <- model("BundleLogit")
ponl <- model("PONL")
zero_share_bounds <- model("ZeroShareBounds")

calibrate <- function(model, formula, data, ..., subset = NULL) {
  kind <- if (is.function(model)) environment(model)$kind
  if (is.null(kind)) fail("`model` is one of the model functions, as in `calibrate(logit_demand, share ~ price, data)`.")
  rows <- chosen_rows(substitute(subset), data, formula, parent.frame())
  estimated("bridge.calibrate", kind, formula, data, c(list(...), subset = rows), match.call())
}

# `subset` as `lm` reads it: in the data, and then where the formula was written. Failing that, in the `caller`.
# The answer is a list of one logical vector, or of text for Python to read, and is empty without a subset.
chosen_rows <- function(code, data, formula, caller) {
  if (!is.data.frame(data)) return(list())
  scope <- if (inherits(formula, "formula")) environment(formula) else caller
  value <- tryCatch(eval(code, data, scope), error = function(error) evaluate(code, data, caller))
  if (inherits(value, "formula")) value <- evaluate(value[[length(value)]], data, environment(value))
  if (is.null(value)) return(list())
  if (is.character(value) && length(value) == 1 && !value %in% row.names(data)) return(list(value))
  all_rows <- stats::setNames(seq_len(nrow(data)), row.names(data))
  if (is.logical(value) && length(value) %in% c(1, nrow(data))) value <- all_rows[value & !is.na(value)]
  rows <- if (is.numeric(value) || is.character(value)) tryCatch(all_rows[value], error = function(error) NULL)
  if (is.null(rows) || anyNA(rows) || anyDuplicated(rows)) {
    fail("`subset` must be true or false for each row, as in `subset = year >= 1990`, or list rows of the data once each.")
  }
  list(all_rows %in% rows)
}

estimated <- function(how, kind, formula, data, arguments, call) {
  if (!is.data.frame(data)) fail("`data` must be a data frame, not ", class(data)[1], ".")
  if (length(arguments) && (is.null(names(arguments)) || !all(nzchar(names(arguments))))) {
    fail("After the formula and the data, arguments need their names.")
  }
  data <- as.data.frame(data)
  price <- if (is.null(arguments[["price"]])) "price" else as_argument("price", arguments[["price"]])
  main <- translate(formula, data, price)
  terms <- main$terms
  if (!is.null(arguments[["supply"]])) {
    supply <- translate(arguments[["supply"]], data, price, "cost")
    arguments$supply <- supply$text
    terms <- c(terms, supply$terms)
  }
  arguments <- Map(as_argument, names(arguments), arguments)
  if (!is.null(arguments[["margins"]])) {
    arguments$margins <- per_row(arguments$margins, "margins", data[intersect(c("firm", "product"), names(data))])
  }
  found <- python(NULL, how, list(kind, main$text, add_terms(data, terms)), arguments)
  as_fit(found, list(call = call, formula = formula, terms = terms))
}

as_fit <- function(object, origin, stored = TRUE) {
  fit <- c(origin[c("call", "formula", "terms")], python(NULL, "bridge.facts", list(object))[c("kind", "df", "labels")])
  if (stored) fit$stored <- python(NULL, "bridge.stored", list(object))
  fit$live <- list2env(list(object = object), parent = emptyenv())
  structure(fit, class = "bundlereg_fit")
}

handle <- function(fit) {
  if (!inherits(fit, "bundlereg_fit")) fail("Expected a fit, such as that of `gne()`, not ", class(fit)[1], ".")
  bridge()
  if (reticulate::py_is_null_xptr(fit$live$object)) {
    if (is.null(fit$stored)) fail("A stored result of `at()` cannot be used again. Store the fit, and call `at()` on that.")
    fit$live$object <- python(NULL, "load", list(fit$stored))
  }
  fit$live$object
}

micro_moment <- function(mean, value, n, given = NULL, markets = NULL, survey = NULL, by_size = NULL) {
  moment <- list(mean = as_argument("", mean), value = value, n = n, given = as_argument("", given))
  structure(c(moment, list(markets = markets, survey = survey, by_size = by_size)), class = "bundlereg_micro")
}

baskets <- function(purchases, ...) {
  found <- invoke(NULL, "baskets", purchases, ...)
  stats::setNames(found, c("data", "bundles"))
}

assuming <- function(fit, ...) as_fit(method(fit, "assuming", ...), fit, stored = !is.null(fit$stored))

with_errors <- function(fit, ...) {
  found <- as_fit(method(fit, "with_errors", ...), fit)
  found["call"] <- list(NULL)
  found
}

with_optimal_instruments <- function(fit, ...) {
  found <- as_fit(invoke(method(fit, "with_optimal_instruments"), "fit", ...), fit)
  found["call"] <- list(NULL)
  found
}

save_fit <- function(fit, path) invisible(method(fit, "save", path.expand(path)))

load_fit <- function(path) {
  found <- python(NULL, "load", list(path.expand(path)))
  as_fit(found, list(call = NULL, formula = python(found, "model.formula"), terms = list()))
}

bundlereg_data <- function(name = NULL) {
  if (is.null(name)) python(NULL, "datasets.names") else python(NULL, "datasets.load", list(name))
}

simulated_data <- function(name, seed = 0) {
  python(NULL, "datasets.simulated", list(if (is.function(name)) environment(name)$kind else name, seed))
}

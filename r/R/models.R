# Fitting. A fit holds its stored form, from which its Python object is made again after `readRDS`.

model <- function(kind) {
  function(formula, data, ...) estimated("bridge.fit", kind, formula, data, list(...), match.call())
}

logit_demand <- model("Logit")
nested_logit <- model("NestedLogit")
gne <- model("GNE")
fil <- model("FIL")
blp <- model("BLP")
bundle_logit <- model("BundleLogit")
ponl <- model("PONL")
zero_share_bounds <- model("ZeroShareBounds")

calibrate <- function(model, formula, data, ...) {
  kind <- if (is.function(model)) environment(model)$kind
  if (is.null(kind)) fail("`model` is one of the model functions, as in `calibrate(logit_demand, share ~ price, data)`.")
  estimated("bridge.calibrate", kind, formula, data, list(...), match.call())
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
  if (reticulate::py_is_null_xptr(fit$live$object)) fit$live$object <- python(NULL, "load", list(fit$stored))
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

assuming <- function(fit, ...) as_fit(method(fit, "assuming", ...), fit)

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

# Fitting. A fit holds its stored form, from which its Python object is made again after `readRDS`.

model <- function(kind) {
  function(formula, data, ..., subset = NULL) {
    rows <- chosen_rows(substitute(subset), data, formula, parent.frame())
    estimated("bridge.fit", kind, formula, data, c(list(...), subset = rows), match.call())
  }
}

#' Estimate or calibrate demand
#'
#' Each function builds a model and fits it. The data have one row for each product in each market.
#'
#' Instruments follow a `|`; the forms of `ivreg` and `fixest` work too. Terms that only R knows, such as `relevel`,
#' `cut` and your own functions, are evaluated in R. A regressor that involves price may use only arithmetic, `log`,
#' `exp`, `sqrt` and `poly`, because elasticities need its derivative. Labelled columns count by their values: use
#' `haven::as_factor` for their labels.
#'
#' Warnings have the class `bundlereg_warning`, and errors `bundlereg_error`.
#'
#' @param formula Such as `share ~ price + x | z`, or its text.
#' @param data A data frame or tibble.
#' @param ... The arguments of the Python class and of its `fit`, by name. The usual ones are the columns `market`,
#'   `product`, `firm`, `price` and `size`; `absorb` for fixed effects; `nests`, `proximity`, `degree`, `random` or `bundles`;
#'   `supply` and `micro`; and `cov_type`, `cluster`, `method`, `steps` and `fixed`. Columns may be text or a one-sided
#'   formula. For `calibrate`: `margins`, a matrix of `diversions`, `market_elasticity` and `game`. For
#'   `baskets`: the `trips`, and `prices = "pooled"` with the shop as `outlet` for one discount schedule for each product.
#' @param subset The rows to use, evaluated in the data as in `lm`. A market with none of them is left out. In any other
#'   market the remaining rows leave the regression, but still count in the shares.
#' @param model One of the model functions.
#' @param mean,given What a survey averaged, and among whom, as text or one-sided formulas.
#' @param value,n The average, and the number of people asked.
#' @param markets,survey The markets that it covers, and a label for its survey.
#' @param by_size `TRUE` if markets weigh by the model's `size`, as in a national survey. Otherwise they count equally;
#'   the default then warns where that matters, and `FALSE` does not.
#' @param purchases Receipts, with one row for each trip and product.
#' @return A fit, for [fit-methods], [results] and [counterfactual()]. `baskets` gives the `data` and `bundles` that
#'   `ponl` takes.
#' @examples
#' data <- simulated_data(gne)$data
#' fit <- gne(share ~ price + factor(brand) | hausman_iv, data, nests = c("segment", "tier"))
#' summary(fit, drop = "brand")
#'
#' three <- data.frame(product = 1:3, firm = 1:3, price = 1, share = 0.2)
#' coef(calibrate(logit_demand, share ~ price, three, margins = c(0.5, NA, NA)))
#' @name models
#' @aliases bundlereg
#' @export
logit_demand <- model("Logit")

#' @rdname models
#' @export
nested_logit <- model("NestedLogit")

#' @rdname models
#' @export
gne <- model("GNE")

#' @rdname models
#' @export
fil <- model("FIL")

#' @rdname models
#' @export
blp <- model("BLP")

#' @rdname models
#' @export
bundle_logit <- model("BundleLogit")

#' @rdname models
#' @export
ponl <- model("PONL")

#' @rdname models
#' @export
zero_share_bounds <- model("ZeroShareBounds")

#' @rdname models
#' @export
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

#' @rdname models
#' @export
micro_moment <- function(mean, value, n, given = NULL, markets = NULL, survey = NULL, by_size = NULL) {
  moment <- list(mean = as_argument("", mean), value = value, n = n, given = as_argument("", given))
  structure(c(moment, list(markets = markets, survey = survey, by_size = by_size)), class = "bundlereg_micro")
}

#' @rdname models
#' @export
baskets <- function(purchases, ...) {
  found <- invoke(NULL, "baskets", purchases, ...)
  stats::setNames(found, c("data", "bundles"))
}

#' @rdname results
#' @export
assuming <- function(fit, ...) as_fit(method(fit, "assuming", ...), fit, stored = !is.null(fit$stored))

#' @rdname results
#' @export
with_errors <- function(fit, ...) {
  found <- as_fit(method(fit, "with_errors", ...), fit)
  found["call"] <- list(NULL)
  found
}

#' @rdname results
#' @export
with_optimal_instruments <- function(fit, ...) {
  found <- as_fit(invoke(method(fit, "with_optimal_instruments"), "fit", ...), fit)
  found["call"] <- list(NULL)
  found
}

#' @rdname install_bundlereg
#' @export
save_fit <- function(fit, path) invisible(method(fit, "save", path.expand(path)))

#' @rdname install_bundlereg
#' @export
load_fit <- function(path) {
  found <- python(NULL, "load", list(path.expand(path)))
  as_fit(found, list(call = NULL, formula = python(found, "model.formula"), terms = list()))
}

#' @rdname install_bundlereg
#' @export
bundlereg_data <- function(name = NULL) {
  if (is.null(name)) python(NULL, "datasets.names") else python(NULL, "datasets.load", list(name))
}

#' @rdname install_bundlereg
#' @export
simulated_data <- function(name, seed = 0) {
  python(NULL, "datasets.simulated", list(if (is.function(name)) environment(name)$kind else name, seed))
}

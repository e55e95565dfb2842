# Fitting. A fit holds its stored form, from which its Python object is made again after `readRDS`.

model <- function(kind) {
  function(formula, data, ..., subset = NULL, weights = NULL, na.action = NULL,
           names = getOption("bundlereg.names", "Python")) {
    estimated("bridge.fit", kind, list(...), match.call(), environment(), parent.frame())
  }
}

#' Estimate or calibrate demand
#'
#' Each function builds a model and fits it. The data have one row for each product in each market.
#'
#' Instruments follow a `|`; the forms of `ivreg` and `fixest` work too. Terms that only R knows, such as `relevel`,
#' `cut` and your own functions, are evaluated in R. A regressor that involves price may use only arithmetic, `log`,
#' `exp`, `sqrt` and `poly`, because elasticities need its derivative. In place of `offset(x)`, write `x` and pass
#' `fixed = c(x = 1)`. Labelled columns count by their values: use `haven::as_factor` for their labels.
#'
#' Warnings have the class `bundlereg_warning`, and errors `bundlereg_error`.
#'
#' @param formula Such as `share ~ price + x | z`, or its text.
#' @param data A data frame or tibble.
#' @param ... The arguments of the Python class and of its `fit`, by name. The usual ones are the columns `market`,
#'   `product`, `firm`, `price` and `size`; `absorb` for fixed effects; `nests`, `proximity`, `degree`, `random` or
#'   `bundles`; `supply` and `micro`; and `cov_type`, `cluster`, `method`, `steps` and `fixed`. Columns may be text or a
#'   one-sided formula. For `calibrate`: `margins`, a matrix of `diversions`, `market_elasticity` and `game`. For
#'   `baskets`: the `trips`, and `prices = "pooled"` with the shop as `outlet` for one discount schedule for each
#'   product.
#' @param subset The rows to use, evaluated in the data as in `lm`. A market with none of them is left out. In any other
#'   market the remaining rows leave the regression, but still count in the shares.
#' @param weights Regression weights, evaluated in the data as in `lm`, or a column's name as text or a formula.
#' @param na.action `na.omit`, which is the default whatever the option says, `na.exclude` or `na.fail`. A row that is
#'   left out of the regression stays in its market.
#' @param names `"R"` names the coefficients as `lm` does, such as `(Intercept)` and `factor(brand)B`, wherever they are
#'   shown or given. By default they are Python's, `Intercept` and `C(brand)[T.B]`.
#' @param model One of the model functions.
#' @param mean,given What a survey averaged, and among whom, as text or one-sided formulas.
#' @param value,n The average, and the number of people asked.
#' @param markets,survey The markets that it covers, and a label for its survey.
#' @param by_size `TRUE` if markets weigh by the model's `size`, as in a national survey. Otherwise they count equally;
#'   the default then warns where that matters, and `FALSE` does not.
#' @param purchases Receipts, with one row for each trip and product.
#' @return A fit, for [fit-methods], [fit-rows], [fit-tests], [results] and [counterfactual()]. `baskets` gives the
#'   `data` and `bundles` that `ponl` takes.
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
calibrate <- function(model, formula, data, ..., subset = NULL, weights = NULL, na.action = NULL,
                      names = getOption("bundlereg.names", "Python")) {
  kind <- kind_of(model)
  estimated("bridge.calibrate", kind, list(...), match.call(), environment(), parent.frame())
}

# The name of the Python class behind a model function.
kind_of <- function(model) {
  kind <- if (is.function(model)) environment(model)$kind
  if (is.null(kind)) fail("`model` is one of the model functions, such as `logit_demand`. It comes first.")
  kind
}

require_named <- function(arguments) {
  if (!all(has_name(arguments))) fail("After the formula and the data, arguments need their names.")
}

# `frame` is that of the model function, which holds the arguments that it names. `arguments` are the others.
estimated <- function(how, kind, arguments, call, frame, caller) {
  formula <- get("formula", frame)
  data <- get("data", frame)
  if (!is.data.frame(data)) fail("`data` must be a data frame, not ", class(data)[1], ".")
  require_named(arguments)
  data <- as.data.frame(data)
  rows <- chosen_rows(substitute(subset, frame), data, formula, caller)
  weights <- chosen_weights(substitute(weights, frame), frame$weights, data, formula, caller)
  rule <- if (!is.null(frame$na.action)) missing_rule(frame$na.action)
  arguments <- c(arguments, subset = rows, weights = weights$name)
  if (!is.null(rule)) arguments$missing <- as_missing(rule, arguments[["missing"]])

  price <- price_column(formula, data, arguments)
  main <- translate(formula, data, price)
  supply <- if (!is.null(arguments[["supply"]])) translate(arguments[["supply"]], data, price, "cost")
  arguments$supply <- supply$text
  terms <- c(main$terms, supply$terms)
  table <- add_terms(data, terms)
  if (!is.null(weights$values)) table[[weights$name]] <- weights$values
  variables <- if (chosen_naming(frame$names) == "R") lm_labels(c(main$variables, supply$variables), table)

  arguments <- Map(as_argument, names(arguments), arguments)
  arguments$margins <- per_row(arguments[["margins"]], "margins", labels_in(data, arguments))
  found <- python(NULL, how, list(kind, main$text, table, variables), arguments)
  origin <- list(call = call, formula = formula, terms = terms, steps = list(), variables = variables,
                 added = setdiff(names(table), names(data)), pads = identical(rule, "exclude"))
  if (how == "bridge.fit") origin$data <- table # a calibration may change its table
  as_fit(found, origin)
}

# What a fit keeps of its `origin`, and hands on to those that are made from it:
#   terms      those of the formula that R evaluated
#   steps      what was done to the fit since its call, such as `assuming`
#   variables  what `lm` calls each variable of the formula, if the coefficients go by its names
#   data       the table that Python got, and `added` are the columns of it that were not the user's
#   pads       whether residuals have a gap for each row that was left out, as after `na.exclude`
ORIGIN <- c("call", "formula", "terms", "steps", "variables", "data", "added", "pads")

as_fit <- function(object, origin, stored = TRUE) {
  fit <- stats::setNames(unclass(origin)[ORIGIN], ORIGIN)
  python(NULL, "bridge.named_as_lm", list(object, fit$variables))
  facts <- python(NULL, "bridge.facts", list(object, is.null(fit$data)))
  fit[c("kind", "df")] <- facts[c("kind", "df")]
  fit$labels <- if (is.null(fit$data)) facts$labels else fit$data[facts$labels]
  if (length(facts$omitted)) {
    omitted <- stats::setNames(as.integer(facts$omitted), names(facts$omitted))
    fit$na.action <- structure(omitted, class = if (isTRUE(fit$pads)) "exclude" else "omit")
  }
  if (stored) fit$stored <- python(NULL, "bridge.stored", list(object, is.null(fit$data)))
  fit$live <- list2env(list(object = object), parent = emptyenv())
  structure(fit, class = "bundlereg_fit")
}

handle <- function(fit) {
  if (!inherits(fit, "bundlereg_fit")) fail("Expected a fit, such as that of `gne()`, not ", class(fit)[1], ".")
  bridge()
  if (reticulate::py_is_null_xptr(fit$live$object)) {
    if (is.null(fit$stored)) {
      fail("A stored result of `at()` cannot be used again. Store the fit, and call `at()` on that.")
    }
    object <- python(NULL, "bridge.restored", list(fit$stored, fit[["data"]]))
    fit$live$object <- python(NULL, "bridge.named_as_lm", list(object, fit[["variables"]]))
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
baskets <- function(purchases, ...) do.call(invoke, c(list(NULL, "baskets", purchases), with_columns(list(...))))

#' @rdname results
#' @export
assuming <- function(fit, ...) derived(method(fit, "assuming", ...), fit, "assuming", list(...))

#' @rdname results
#' @export
with_errors <- function(fit, ...) derived(method(fit, "with_errors", ...), fit, "with_errors", list(...))

#' @rdname results
#' @export
with_optimal_instruments <- function(fit, ...) {
  model <- method(fit, "with_optimal_instruments")
  derived(invoke(model, "fit", ...), fit, "with_optimal_instruments", list(...))
}

#' @rdname install_bundlereg
#' @export
save_fit <- function(fit, path) invisible(method(fit, "save", path.expand(path)))

#' @rdname install_bundlereg
#' @export
load_fit <- function(path) {
  found <- python(NULL, "load", list(path.expand(path)))
  formula <- python(found, "model.formula")
  variables <- if (chosen_naming(getOption("bundlereg.names", "Python")) == "R") {
    data <- python(found, "internals.sample.table.source")
    lm_labels(translate(formula, data)$variables, data)
  }
  as_fit(found, list(formula = formula, terms = list(), variables = variables))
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

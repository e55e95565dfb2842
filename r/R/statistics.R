# Any function of a fit, with its errors or under other choices.

#' Errors and sensitivity of any statistic
#'
#' `bootstrap_fit` and `delta_method` give errors for any function of a fit. `sensitivity` fits the model again under
#' other choices, with a row for each. `explain_effects` recovers the coefficients that an absorbed effect swallowed.
#' See [result-methods] for what can be done with the results.
#'
#' Where the model fails in a draw or a variant, that one is lost, and the result gives the reason. Any other error in
#' the statistic stops the call.
#'
#' @param fit A fit.
#' @param statistic A function of a fit that gives numbers or a matrix, or texts in the coefficients' names, such as
#'   `"-x / price"`. For `sensitivity`, the default is price's coefficient and [economics()].
#' @param ... `reps`, `kind` and `seed` for `bootstrap_fit`, or `spread` for `explain_effects`.
#' @param market_size Factors by which to multiply the market size.
#' @param fixed A list of values at which to hold coefficients, by name.
#' @param variants A named list of lists, each with other arguments of the model. A `formula` may change the fit's own,
#'   as in `update`, and a `subset` is a one-sided formula or a logical vector.
#' @param formula The characteristics that an effect absorbed.
#' @return `sensitivity` gives a data frame. The others give a table with `coefficients`, `se` and `conf_int`, and for
#'   the bootstrap its `draws`.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price | hausman_iv, data, absorb = "brand")
#' delta_method(fit, function(fit) c(markup = mean(markups(fit))))
#' tidy(bootstrap_fit(fit, "-1 / price", reps = 50))
#' trend <- list(formula = . ~ . + period)
#' sensitivity(fit, "price", market_size = 2, variants = list(Trend = trend))
#' @export
bootstrap_fit <- function(fit, statistic, ...) {
  found <- of_statistic(fit, "bootstrap", statistic, ...)
  with_its_errors(found, recipe("bootstrap_fit", fit = fit, statistic = statistic, ...))
}

#' @rdname bootstrap_fit
#' @export
delta_method <- function(fit, statistic) {
  found <- of_statistic(fit, "delta_method", statistic)
  with_its_errors(found, recipe("delta_method", fit = fit, statistic = statistic))
}

#' @rdname bootstrap_fit
#' @export
explain_effects <- function(fit, formula, ...) {
  text <- as_argument("", formula)
  variables <- if (!is.null(fit[["variables"]])) lm_labels(variables_in(text), data_of(fit))
  found <- invoke(NULL, "bridge.explained", handle(fit), variables, text, ...)
  with_its_errors(found, recipe("explain_effects", fit = fit, formula = formula, ...))
}

#' @rdname bootstrap_fit
#' @export
sensitivity <- function(fit, statistic = NULL, market_size = NULL, fixed = NULL, variants = NULL) {
  given <- recipe("sensitivity", fit = fit, statistic = statistic, market_size = market_size, fixed = fixed,
                  variants = variants)
  held <- if (length(fixed)) as.list(fixed)
  changes <- if (length(variants)) lapply(variants, as_variant, fit)
  table <- of_statistic(fit, "sensitivity", statistic, market_size = market_size, fixed = held, variants = changes)
  table$note <- vapply(table$note, function(note) python(NULL, "bridge.in_r", list(note)), "", USE.NAMES = FALSE)
  structure(table, recipe = given, class = c("bundlereg_sensitivity", "data.frame"))
}

# A variant's arguments as Python takes them. The terms that only R can evaluate become columns of its data.
as_variant <- function(changes, fit) {
  if (!is.list(changes) || is.object(changes)) {
    fail("Each variant is a list of arguments, as in `variants = list(Trend = list(formula = . ~ . + period))`.")
  }
  has_new_data <- is.data.frame(changes[["data"]])
  if (has_new_data) changes$data <- with_fitted_terms(as.data.frame(changes$data), fit)
  formulas <- Filter(function(value) inherits(value, "formula"), changes[c("formula", "supply", "subset")])
  if (length(formulas)) changes <- with_evaluated(changes, formulas, fit)
  Map(as_argument, names(changes), changes)
}

# The model is fitted again, so even a term that depends on other rows can be evaluated on the new table.
with_fitted_terms <- function(data, fit) {
  terms <- Filter(function(term) all(names(term$inputs) %in% names(data)), fit$terms)
  add_terms(data, terms, is_afresh = TRUE)
}

with_evaluated <- function(changes, formulas, fit) {
  table <- function(part) python(handle(fit), paste0("internals.sample.table.", part))
  data <- if (is.null(changes[["data"]])) table("source") else changes$data
  price <- if (is.null(changes[["price"]])) table("roles.price") else as_argument("price", changes$price)
  if ("." %in% all.vars(formulas[["formula"]])) formulas$formula <- updated(formula(fit), formulas$formula)
  terms <- list()
  for (name in intersect(c("formula", "supply"), names(formulas))) {
    translated <- translate(formulas[[name]], data, price, if (name == "supply") "cost")
    changes[[name]] <- translated$text
    terms <- c(terms, translated$terms)
  }
  if (length(terms)) changes$data <- add_terms(data, terms)
  if (!is.null(formulas[["subset"]])) {
    changes$subset <- chosen_rows(formulas$subset, data, formulas$subset, environment(formulas$subset))[[1]]
  }
  changes
}

# Without the columns that make it a sensitivity table, a part of one is a plain data frame.
#' @export
`[.bundlereg_sensitivity` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part) && !all(c("variant", "note") %in% names(part))) as.data.frame(part) else part
}

# Python's `bootstrap`, `delta_method` or `sensitivity`, of an R function or of text.
of_statistic <- function(fit, name, statistic, ...) {
  if (!is.function(statistic)) {
    return(invoke(NULL, "bridge.of_statistic", fit, name, if (!is.null(statistic)) as.list(statistic), ...))
  }
  if (!all(list(...)[["n_jobs"]] == 1)) {
    fail("Only R can run an R function, so `n_jobs` cannot be honoured. Leave it out, or give the statistic as text.")
  }
  measure <- function(other) {
    tryCatch(
      list(value = to_python(suppressWarnings(statistic(as_fit(other, fit, stored = FALSE)), "bundlereg_warning"))),
      bundlereg_error = function(error) list(failure = conditionMessage(error)),
      error = function(error) list(fault = conditionMessage(error))
    )
  }
  statistic(fit) # here its own warnings and errors reach the user
  invoke(NULL, "bridge.of_statistic", fit, name, measure, ...)
}

with_its_errors <- function(found, recipe) {
  table <- python(NULL, "bridge.reports.estimates", list(found))
  parts <- list(
    coefficients = stats::setNames(table$estimate, table$term),
    se = stats::setNames(table$std.error, table$term),
    conf_int = python(found, "conf_int", matrix = TRUE),
    estimates = table
  )
  if (reticulate::py_has_attr(found, "draws")) parts$draws <- python(found, "draws", matrix = TRUE)
  structure(result_report(found, recipe, parts), class = c("bundlereg_statistic", "bundlereg_report"))
}

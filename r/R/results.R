# The economic results, as functions of a fit.

PER_ROW <- c("firm", "efficiency", "cost", "costs", "tax", "tax_rate", "price", "remove", "only", "amount")

# A vector with names goes by the rows of the data, or else by firm or product. Any other goes by position.
per_row <- function(value, name, labels) {
  if (is.null(names(value)) || is.list(value)) return(value)
  keys <- c(list(row.names(labels)), lapply(labels, as.character))
  fits <- which(vapply(keys, function(key) all(names(value) %in% key), TRUE) & !anyDuplicated(names(value)))
  if (length(value) == nrow(labels) && !length(fits)) return(unname(value))
  places <- unique(lapply(keys[fits], match, names(value)))
  if (!length(places) || (length(places) > 1 && length(value) != nrow(labels))) {
    fail("The names of `", name, "` must be those of rows, of firms or of products, and clearly of one kind. ",
         "Pass one value for each row instead.")
  }
  found <- unname(value)[places[[1]]]
  if (name %in% c("efficiency", "tax", "tax_rate", "remove")) found[is.na(places[[1]])] <- 0
  found
}

method <- function(.fit, .name, ..., .matrix = FALSE) {
  object <- handle(.fit)
  arguments <- list(...)
  labels <- .fit$labels
  if (is.data.frame(arguments[["data"]])) {
    arguments$data <- add_terms(as.data.frame(arguments$data), .fit$terms)
    labels <- arguments$data[intersect(names(labels), names(arguments$data))]
  }
  for (name in setdiff(names(arguments), "")) {
    if (name %in% PER_ROW) arguments[name] <- list(per_row(arguments[[name]], name, labels))
    arguments[name] <- list(as_argument(name, arguments[[name]]))
  }
  do.call(invoke, c(list(object, .name, .matrix = .matrix), arguments))
}

result <- function(name, matrix = FALSE) function(fit, ...) method(fit, name, ..., .matrix = matrix)

#' Elasticities, costs and screens
#'
#' Each function calls the Python method of its name, with the same arguments. `fit_result` reaches any other, such as
#' `"first_stage"`, `"micro"` or `"targets"`.
#'
#' `checks` has a row for each check that applies to the fit, with its `code`, its `status` (`"ok"`, `"warning"` or
#' `"not made"`) and a `detail`. A warning has its code as a class and as the field `code`, so
#' `suppressWarnings(..., classes = "weak-instruments")` silences that one alone.
#'
#' @param fit A fit.
#' @param ... Such as a `market` or `by` for `elasticities`, `merge` for `merger_screens`, `cov_type` and `cluster` for
#'   `with_errors`, and `conduct`, `ownership`, `game` or `costs` for `assuming`, which keeps what is not given, and
#'   with none of them starts again from Bertrand competition.
#' @param formula The characteristics that an effect absorbed.
#' @param products Labels, or a logical value for each row.
#' @param statistic A function of a fit that gives numbers, or texts in the coefficients' names, such as `"-x / price"`.
#' @param market_size,fixed,variants What to vary: factors of the market size, a list of values by coefficient, and a
#'   named list of lists of arguments.
#' @param params Other values of some coefficients, by name.
#' @param name A member of the Python result.
#' @return A named vector, a matrix or a data frame. `assuming`, `at`, `with_errors` and `with_optimal_instruments` give
#'   a fit.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' elasticities(fit, by = "firm")
#' head(markups(fit))
#' @name results
#' @export
elasticities <- result("elasticities", matrix = TRUE)

#' @rdname results
#' @export
own_elasticities <- result("own_elasticities")

#' @rdname results
#' @export
mean_elasticities <- result("mean_elasticities", matrix = TRUE)

#' @rdname results
#' @export
diversion_ratios <- result("diversion_ratios", matrix = TRUE)

#' @rdname results
#' @export
pass_through <- result("pass_through", matrix = TRUE)

#' @rdname results
#' @export
costs <- result("costs")

#' @rdname results
#' @export
markups <- result("markups")

#' @rdname results
#' @export
consumer_surplus <- result("consumer_surplus")

#' @rdname results
#' @export
mean_utility <- result("mean_utility")

#' @rdname results
#' @export
fixed_effects <- result("fixed_effects")

#' @rdname results
#' @export
merger_screens <- result("merger_screens")

#' @rdname results
#' @export
synergies <- result("synergies")

#' @rdname results
#' @export
predict_bundles <- result("predict_bundles")

#' @rdname results
#' @export
pack_costs <- result("pack_costs")

#' @rdname results
#' @export
basket_elasticities <- result("basket_elasticities")

#' @rdname results
#' @export
mapping <- result("mapping")

#' @rdname results
#' @export
checks <- function(fit) invoke(NULL, "bridge.checks", handle(fit))

#' @rdname results
#' @export
fit_result <- function(fit, name, ...) method(fit, name, ...)

#' @rdname results
#' @export
explain_effects <- function(fit, formula, ...) report(method(fit, "explain_effects", as_argument("", formula), ...))

#' @rdname results
#' @export
hypothetical_monopolist <- function(fit, products, ...) method(fit, "hypothetical_monopolist", unname(products), ...)

as_htest <- function(test, fit) {
  part <- function(name) python(test, name)
  structure(list(statistic = c("X-squared" = part("statistic")), parameter = c(df = part("df")), p.value = part("pvalue"),
                 method = part("name"), data.name = python(handle(fit), "model.formula")), class = "htest")
}

#' Tests of price and of instruments
#'
#' `endogeneity_test` is the control-function test that all price terms are exogenous. Nest shares keep their
#' instruments. `instrument_test` is the C test that some instruments are valid, given that the rest are. Both use the
#' fit's clusters, weights and effects.
#'
#' @param fit A fit of any model but the bounds.
#' @param terms Terms of the fit's formula, as text or as a one-sided formula such as `~ z + blp(x)`.
#' @return An object of class `htest`.
#' @examples
#' fit <- logit_demand(share ~ price | z0 + z1 + z2, bundlereg_data("nevo"), absorb = "product")
#' endogeneity_test(fit)
#' instrument_test(fit, ~ z2)
#' @export
endogeneity_test <- function(fit) as_htest(method(fit, "endogeneity_test"), fit)

# A term that R evaluated has become columns, which go by their labels.
#' @rdname endogeneity_test
#' @export
instrument_test <- function(fit, terms) {
  labels <- function(term) if (is.null(fit$terms[[term]])) term else fit$terms[[term]]$labels
  if (inherits(terms, "formula")) terms <- as_argument("terms", terms)
  if (is.character(terms)) terms <- unlist(lapply(unname(terms), labels))
  as_htest(method(fit, "instrument_test", terms), fit)
}

# Python's `bootstrap`, `delta_method` or `sensitivity`, of an R function or of text.
of_statistic <- function(fit, name, statistic, ...) {
  measure <- function(other) {
    tryCatch(
      to_python(suppressWarnings(statistic(as_fit(other, fit, stored = FALSE)), "bundlereg_warning")),
      bundlereg_error = function(error) NULL
    )
  }
  if (is.function(statistic)) statistic(fit)
  given <- if (is.function(statistic)) measure else if (!is.null(statistic)) as.list(statistic)
  invoke(NULL, "bridge.of_statistic", fit, name, given, ...)
}

with_its_errors <- function(found) {
  parts <- list(coefficients = python(found, "estimate"), se = python(found, "bse"), conf_int = python(found, "conf_int", matrix = TRUE))
  if (reticulate::py_has_attr(found, "draws")) parts$draws <- python(found, "draws", matrix = TRUE)
  report(found, parts)
}

#' @rdname results
#' @export
bootstrap_fit <- function(fit, statistic, ...) with_its_errors(of_statistic(fit, "bootstrap", statistic, ...))

#' @rdname results
#' @export
delta_method <- function(fit, statistic) with_its_errors(of_statistic(fit, "delta_method", statistic))

#' @rdname results
#' @export
sensitivity <- function(fit, statistic = NULL, market_size = NULL, fixed = NULL, variants = NULL) {
  in_python <- function(changes) {
    if (inherits(changes[["formula"]], "formula") || !is.null(changes[["data"]]) && length(fit$terms)) {
      fail("A variant's formula is text, and its data need a fit with no term that R evaluates. Otherwise use `update()`.")
    }
    Map(as_argument, names(changes), changes)
  }
  of_statistic(fit, "sensitivity", statistic, market_size = market_size, fixed = if (length(fixed)) as.list(fixed),
               variants = if (length(variants)) lapply(variants, in_python))
}

#' @rdname results
#' @export
at <- function(fit, params) {
  found <- as_fit(invoke(handle(fit), "at", as.list(params)), fit, stored = FALSE)
  found["call"] <- list(NULL)
  found
}

#' Mergers, taxes, entry and exit
#'
#' Recovers costs, changes the markets, and solves for new prices.
#'
#' @param fit A fit.
#' @param ... `merge`, `firm`, `efficiency`, `cost`, `tax`, `tax_rate`, `price`, `remove`, `data`, `pricing`, `markets`,
#'   `reps` and the other arguments of the Python method. A value by product is a column's name, one value for each row,
#'   or a vector named by rows, firms or products. In `firm`, `cost` and `price`, `NA` leaves a row as it is.
#' @param x A counterfactual.
#' @param amount Something that each unit carries, such as sugar.
#' @param by Columns that divide the result.
#' @return A list with the data frames `products`, `markets`, `firms`, `effects`, `bundles` and `groups`. `after` has
#'   functions for the new elasticities and markups.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' counterfactual(fit, merge = c("A", "B"))
#' @export
counterfactual <- function(fit, ...) {
  found <- method(fit, "counterfactual", ...)
  parts <- c("products", "markets", "firms", "effects", "converged", "notes")
  parts <- lapply(stats::setNames(nm = parts), function(name) python(found, name))
  structure(c(parts, list(summary = report(found), labels = fit$labels, object = found)), class = "bundlereg_counterfactual")
}

solved <- function(x) {
  if (!inherits(x, "bundlereg_counterfactual")) fail("Expected the result of `counterfactual()`.")
  if (reticulate::py_is_null_xptr(x[["object"]])) fail("A stored counterfactual keeps its tables only. Run it again.")
  x[["object"]]
}

#' @export
`$.bundlereg_counterfactual` <- function(x, name) {
  if (name %in% names(x)) return(x[[name]])
  if (name != "after") return(python(solved(x), name))
  ask <- function(name, matrix) function(...) invoke(solved(x), paste0("after.", name), ..., .matrix = matrix)
  Map(ask, c("elasticities", "diversion_ratios", "own_elasticities", "markups"), c(TRUE, TRUE, FALSE, FALSE))
}

#' @export
summary.bundlereg_counterfactual <- function(object, ...) if (...length()) report(solved(object), list(), ...) else object$summary

#' @export
print.bundlereg_counterfactual <- function(x, ...) {
  print(x$summary)
  invisible(x)
}

#' @rdname counterfactual
#' @export
total <- function(x, amount, by = NULL) {
  invoke(solved(x), "total", per_row(amount, "amount", x$labels), as_argument("by", by))
}

#' @rdname counterfactual
#' @export
effects_by <- function(x, by) invoke(solved(x), "effects_by", as_argument("by", by))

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

elasticities <- result("elasticities", matrix = TRUE)
own_elasticities <- result("own_elasticities")
mean_elasticities <- result("mean_elasticities", matrix = TRUE)
diversion_ratios <- result("diversion_ratios", matrix = TRUE)
pass_through <- result("pass_through", matrix = TRUE)
costs <- result("costs")
markups <- result("markups")
consumer_surplus <- result("consumer_surplus")
mean_utility <- result("mean_utility")
fixed_effects <- result("fixed_effects")
merger_screens <- result("merger_screens")
synergies <- result("synergies")
predict_bundles <- result("predict_bundles")
pack_costs <- result("pack_costs")
basket_elasticities <- result("basket_elasticities")
mapping <- result("mapping")

checks <- function(fit) invoke(NULL, "bridge.checks", handle(fit))
fit_result <- function(fit, name, ...) method(fit, name, ...)
explain_effects <- function(fit, formula, ...) report(method(fit, "explain_effects", as_argument("", formula), ...))
hypothetical_monopolist <- function(fit, products, ...) method(fit, "hypothetical_monopolist", unname(products), ...)

as_htest <- function(test, fit) {
  part <- function(name) python(test, name)
  structure(list(statistic = c("X-squared" = part("statistic")), parameter = c(df = part("df")), p.value = part("pvalue"),
                 method = part("name"), data.name = python(handle(fit), "model.formula")), class = "htest")
}

endogeneity_test <- function(fit) as_htest(method(fit, "endogeneity_test"), fit)

# A term that R evaluated has become columns, which go by their labels.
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

bootstrap_fit <- function(fit, statistic, ...) with_its_errors(of_statistic(fit, "bootstrap", statistic, ...))
delta_method <- function(fit, statistic) with_its_errors(of_statistic(fit, "delta_method", statistic))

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

at <- function(fit, params) {
  found <- as_fit(invoke(handle(fit), "at", as.list(params)), fit, stored = FALSE)
  found["call"] <- list(NULL)
  found
}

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

`$.bundlereg_counterfactual` <- function(x, name) {
  if (name %in% names(x)) return(x[[name]])
  if (name != "after") return(python(solved(x), name))
  ask <- function(name, matrix) function(...) invoke(solved(x), paste0("after.", name), ..., .matrix = matrix)
  Map(ask, c("elasticities", "diversion_ratios", "own_elasticities", "markups"), c(TRUE, TRUE, FALSE, FALSE))
}

summary.bundlereg_counterfactual <- function(object, ...) if (...length()) report(solved(object), list(), ...) else object$summary

print.bundlereg_counterfactual <- function(x, ...) {
  print(x$summary)
  invisible(x)
}

total <- function(x, amount, by = NULL) {
  invoke(solved(x), "total", per_row(amount, "amount", x$labels), as_argument("by", by))
}

effects_by <- function(x, by) invoke(solved(x), "effects_by", as_argument("by", by))

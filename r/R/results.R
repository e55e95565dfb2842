# The economic results, as functions of a fit.

PER_ROW <- c("firm", "efficiency", "cost", "costs", "tax", "tax_rate", "price", "price_floor", "price_cap",
             "remove", "only", "amount")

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
  if (name %in% c("efficiency", "tax", "tax_rate", "remove", "only")) found[is.na(places[[1]])] <- 0
  found
}

# A formula such as `~ 0.2 * (segment == "kids")` is evaluated in the `data`. One that names a column stays a name.
by_formula <- function(value, name, data) {
  if (!inherits(value, "formula")) return(value)
  code <- value[[length(value)]]
  if (name %in% PER_ROW && is.name(code) && as.character(code) %in% names(data)) return(as.character(code))
  found <- evaluate(code, data, environment(value))
  if (!name %in% PER_ROW && !is.logical(found)) {
    fail("A formula in `", name, "` must be true or false for each row, as `~ year == 1998` is.")
  }
  found
}

# The table that was fitted. A stored or calibrated fit has it in Python only.
data_of <- function(fit) {
  if (is.null(fit[["data"]])) python(handle(fit), "internals.sample.table.source") else fit$data
}

method <- function(.fit, .name, ..., .matrix = FALSE) {
  object <- handle(.fit)
  arguments <- list(...)
  labels <- .fit$labels
  has_data <- is.data.frame(arguments[["data"]])
  if (has_data) {
    arguments$data <- add_terms(as.data.frame(arguments$data), .fit$terms)
    labels <- arguments$data[intersect(names(labels), names(arguments$data))]
  }
  for (name in setdiff(names(arguments), "")) {
    if (name %in% c(PER_ROW, "market", "markets")) {
      arguments[name] <- list(by_formula(arguments[[name]], name, if (has_data) arguments$data else data_of(.fit)))
    }
    if (name %in% PER_ROW) arguments[name] <- list(per_row(arguments[[name]], name, labels))
    arguments[name] <- list(as_argument(name, arguments[[name]]))
  }
  do.call(invoke, c(list(object, .name, .matrix = .matrix), arguments))
}

result <- function(name, matrix = FALSE) function(fit, ...) method(fit, name, ..., .matrix = matrix)

#' Elasticities, costs and screens
#'
#' Each function calls the Python method of its name, with the same arguments. `fit_result` reaches any other, such as
#' `"first_stage"`, `"overidentification"` or `"model.cross_validation"`. It also takes any other result, as in
#' `fit_result(bootstrap, "failed")`.
#'
#' `checks` has a row for each check that applies to the fit, with its `code`, its `status` (`"ok"`, `"warning"` or
#' `"not made"`) and a `detail`. A warning has its code as a class and as the field `code`, so
#' `suppressWarnings(..., classes = "weak-instruments")` silences that one alone. Its field `remedy` has any call or
#' arguments that it advises, as text.
#'
#' @param fit A fit.
#' @param ... Such as a `market` or `by` for `elasticities`, `merge` for `merger_screens`, `cov_type` and `cluster` for
#'   `with_errors`, and `conduct`, `ownership`, `game` or `costs` for `assuming`, which keeps what is not given, and
#'   with none of them starts again from Bertrand competition.
#' @param products Labels, or a logical value for each row.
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
fit_result <- function(fit, name, ...) {
  if (inherits(fit, "bundlereg_counterfactual")) return(invoke(solved(fit), name, ...))
  if (!inherits(fit, "bundlereg_report")) return(method(fit, name, ...))
  part <- if (is.null(fit$result)) "shown" else "result"
  invoke(restored(fit, part), name, ...)
}

#' @rdname results
#' @export
hypothetical_monopolist <- function(fit, products, ...) method(fit, "hypothetical_monopolist", unname(products), ...)

#' @rdname results
#' @export
identified_set <- function(fit) method(fit, "identified_set")

#' @rdname results
#' @export
at <- function(fit, params) {
  found <- as_fit(invoke(handle(fit), "at", as.list(params)), fit, stored = FALSE)
  found["call"] <- list(NULL)
  found
}

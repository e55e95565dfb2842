# A counterfactual holds its main tables. After `readRDS`, it is solved again for anything more.

#' Mergers, taxes, entry and exit
#'
#' Recovers costs, changes the markets, and solves for new prices. See [result-methods] for `tidy`, `confint`, `plot`
#' and `update`.
#'
#' @param fit A fit.
#' @param ... `merge`, `firm`, `efficiency`, `cost`, `tax`, `tax_rate`, `price`, `price_floor`, `price_cap`, `remove`,
#'   `data`, `pricing`, `markets`, `draws`, `reps` and the other arguments of the Python method.
#'   A value by product is a column's name, a formula such as `~ 0.2 * (segment == "kids")`, one value for each row,
#'   or a vector named by rows, firms or products. In `firm`, `cost` and `price`, `NA` leaves a row as it is.
#'   `remove` and `only` also take products' labels. `markets` takes labels, a condition such as `~ year == 1998`, or a
#'   data frame with the market columns.
#'   `remove_bundles` is a data frame of markets and `bundle`, or a function of a vector with a product for each unit.
#' @param x A counterfactual.
#' @param amount Something that each unit carries, such as sugar.
#' @param by Columns that divide the result.
#' @param overall Whether to add up the solved markets.
#' @param n How many of the markets in which consumers lose most.
#' @return A list with the data frames `products`, `markets`, `firms`, `effects`, `bundles` and `groups`. `after` has
#'   functions for the new elasticities and markups. `distribution` gives quantiles of the price changes by units sold,
#'   for each group of firms, and `plot(x, kind = "distribution")` their histogram.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' merger <- counterfactual(fit, merge = c("A", "B"))
#' merger
#' effects_by(merger, ~ segment)
#' distribution(merger)
#' @export
counterfactual <- function(fit, ...) {
  found <- method(fit, "counterfactual", ...)
  tables <- c("products", "markets", "firms", "effects", "converged", "notes")
  parts <- lapply(stats::setNames(nm = tables), function(name) python(found, name))
  parts$price_changes <- python(found, "_changes_by_firm")
  parts$summary <- report(found)
  parts$labels <- fit$labels
  parts$recipe <- recipe("counterfactual", fit = fit, ...)
  parts$live <- list2env(list(object = found), parent = emptyenv())
  structure(parts, class = "bundlereg_counterfactual")
}

# The counterfactual in Python.
solved <- function(x) {
  if (!inherits(x, "bundlereg_counterfactual")) fail("Expected the result of `counterfactual()`.")
  live <- x[["live"]]
  if (is.null(live)) fail("An earlier release stored this counterfactual, with its tables only. Run it again.")
  bridge()
  if (reticulate::py_is_null_xptr(live$object)) {
    again <- suppressWarnings(update(x), "bundlereg_warning")
    if (!isTRUE(all.equal(again$effects, x$effects, tolerance = SAME_EFFECTS))) {
      fail("Solved again, this stored counterfactual gives other effects than it holds. Use `update()` for a new one.")
    }
    live$object <- again$live$object
  }
  live$object
}

# Effects agree if they differ by less than this part, which allows for another machine's rounding in the solver.
SAME_EFFECTS <- 1e-6

#' @export
`$.bundlereg_counterfactual` <- function(x, name) {
  if (name %in% names(x)) return(x[[name]])
  if (name != "after") return(python(solved(x), name))
  ask <- function(name, matrix) {
    function(..., by = NULL) {
      grouping <- if (!is.null(by)) list(by = as_argument("by", by))
      do.call(invoke, c(list(solved(x), paste0("after.", name), ..., .matrix = matrix), grouping))
    }
  }
  Map(ask, c("elasticities", "diversion_ratios", "own_elasticities", "markups"), c(TRUE, TRUE, FALSE, FALSE))
}

#' @export
summary.bundlereg_counterfactual <- function(object, ...) {
  if (...length()) report(solved(object), list(), ...) else object$summary
}

#' @export
print.bundlereg_counterfactual <- function(x, ...) {
  print(x$summary)
  invisible(x)
}

#' @rdname counterfactual
#' @export
total <- function(x, amount, by = NULL, overall = FALSE) {
  amount <- per_row(as_argument("", amount), "amount", x$labels)
  invoke(solved(x), "total", amount, as_argument("by", by), overall = overall)
}

#' @rdname counterfactual
#' @export
distribution <- function(x) invoke(solved(x), "distribution")

#' @rdname counterfactual
#' @export
worst <- function(x, n = 10) invoke(solved(x), "worst", n)

#' @rdname counterfactual
#' @export
effects_by <- function(x, by) invoke(solved(x), "effects_by", as_argument("by", by))

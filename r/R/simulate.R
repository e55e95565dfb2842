# What is asked of a model before there is a fit.

#' Shares from known parameters, and the bounds' lower limit
#'
#' `simulate_shares` gives the data with the shares that a model produces, and given `cost` its Bertrand prices.
#'
#' `largest_lower` gives the largest valid `lower` for [zero_share_bounds()], if every product is expected to sell
#' `least_sales` or more.
#'
#' @param model One of the model functions.
#' @param formula Its left side names the column of shares to write. Instruments are ignored.
#' @param data The products and their characteristics; also their prices, if `cost` is not given.
#' @param params A value for every parameter, by its usual name, such as `Intercept`.
#' @param ... `xi` and `cost`, each a number, a column's name or a value for each row; `seed`; and the model's own
#'   arguments. For `largest_lower`, `sizes` and `most_sales`.
#' @param least_sales The least that any product is expected to sell in a market.
#' @return A data frame; a number.
#' @examples
#' three <- data.frame(market = 1, product = 1:3, firm = c(1, 1, 2))
#' simulate_shares(logit_demand, share ~ price, three, params = c(Intercept = 1, price = -2), cost = 0.5)
#' @export
simulate_shares <- function(model, formula, data, params, ...) {
  kind <- kind_of(model)
  if (!is.data.frame(data)) fail("`data` must be a data frame, not ", class(data)[1], ".")
  arguments <- list(params = as.list(params), ...)
  if (!all(has_name(arguments))) fail("After `params`, arguments need their names.")
  arguments <- Map(as_argument, names(arguments), arguments)
  data <- as.data.frame(data)
  for (name in intersect(c("xi", "cost"), names(arguments))) {
    arguments[name] <- list(per_row(arguments[[name]], name, labels_in(data, arguments)))
  }
  price <- price_column(formula, data, arguments)
  translated <- translate(formula, data, price, kept = price)
  table <- add_terms(data, translated$terms)
  found <- python(NULL, "bridge.simulate", list(kind, translated$text, table), arguments)
  found[setdiff(names(found), setdiff(names(table), names(data)))]
}

#' @rdname simulate_shares
#' @export
largest_lower <- function(least_sales, ...) {
  arguments <- list(...)
  if (!is.null(arguments[["sizes"]])) arguments$sizes <- as.list(arguments$sizes)
  do.call(invoke, c(list(NULL, "largest_lower", least_sales), arguments))
}

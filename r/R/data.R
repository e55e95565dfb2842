# From raw sales to a model's table, and the description of that table.

#' Prepare and describe data
#'
#' `panel` turns receipts into one row for each market and product on sale, with units per trip as `share` and zeros
#' included. `on_shelf` keeps the rows of a store scanner file that were on the shelf, and fills in their prices. Each
#' says in a message how it decided. `describe_data` gives the table for a paper's data section.
#'
#' @param purchases Receipt lines, with the `trip`, `product`, `quantity` and `spend` columns.
#' @param trips One row for each trip, with its market.
#' @param trip The column that joins the two tables.
#' @param data One row for each outlet, period and product. Periods are numbers, dates or an ordered factor.
#' @param fit A fit.
#' @param ... The Python function's arguments, by name, with columns as text or one-sided formulas. `panel` takes the
#'   columns that [baskets()] does, and `period`. `on_shelf` needs `outlet`, `period`, `product`, `quantity` and `fill`;
#'   `gap` is the longest run without a sale that stays, 4 by default, or `NULL` for any. `describe_data` takes `keep`,
#'   `drop`, `digits` and `title`.
#' @return A data frame in which `price_imputed` marks the prices that nobody paid. `describe_data` gives a table that
#'   prints, and that [as_latex()] and [as_markdown()] take.
#' @examples
#' purchases <- bundlereg_data("soft_drinks_purchases")
#' drinks <- panel(purchases, bundlereg_data("soft_drinks_trips"), period = "market", unit = 4)
#' describe_data(logit_demand(share ~ log(price), drinks, size = "trips", absorb = "product", zeros = "counts"))
#' @export
panel <- function(purchases, trips, ..., trip = "trip") {
  # `trip` is spelt out above, or R would take it for an abbreviation of `trips`.
  prepared("panel", purchases, trips, ..., trip = trip)
}

#' @rdname panel
#' @export
on_shelf <- function(data, ...) prepared("on_shelf", data, ...)

#' @rdname panel
#' @export
describe_data <- function(fit, ...) report_of(invoke(handle(fit), "model.describe", ...))

prepared <- function(.name, ...) {
  found <- do.call(invoke, c(list(NULL, "bridge.prepared", .name), with_columns(list(...))))
  message(found$account, appendLF = FALSE)
  found$data
}

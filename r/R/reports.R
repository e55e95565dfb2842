# Summaries and tables, as text and LaTeX.

report <- function(object, parts = list(), ...) report_of(invoke(object, "summary", ...), parts)

report_of <- function(shown, parts = list()) {
  forms <- list(text = python(NULL, "bridge.text", list(shown)), latex = python(shown, "as_latex"), object = shown)
  structure(c(forms, parts), class = "bundlereg_report")
}

#' @export
print.bundlereg_report <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

#' @export
coef.bundlereg_report <- function(object, ...) object$coefficients

as_report <- function(x) if (inherits(x, "bundlereg_report")) x else summary(x)

# The summary in Python, which `saveRDS` does not keep.
shown <- function(x) {
  object <- as_report(x)$object
  if (is.null(object) || reticulate::py_is_null_xptr(object)) fail("A stored table keeps its plain text and LaTeX only. Make it again.")
  object
}

#' @rdname compare_fits
#' @export
as_latex <- function(x, ...) if (...length()) invoke(shown(x), "as_latex", ...) else as_report(x)$latex

#' @rdname compare_fits
#' @export
as_markdown <- function(x) python(shown(x), "as_markdown")

#' @export
as.data.frame.bundlereg_report <- function(x, ...) python(NULL, "bridge.table", list(shown(x)))

#' Tables and comparisons
#'
#' `compare_fits` sets results side by side, and `rivers_vuong` tests which of two models fits better.
#'
#' @param fits A list of fits, or of counterfactuals. Its names title the columns.
#' @param first,second Fits.
#' @param x A fit, a summary, a comparison or a counterfactual.
#' @param ... Such as `keep`, `drop`, `labels`, `rows`, `stars` and `digits` for `compare_fits`, or `caption`, `label`,
#'   `notes`, `escape` and `tabular_only` for `as_latex`.
#' @return `as_latex` and `as_markdown` give text. `as.data.frame` of a summary or a comparison gives its main table, as
#'   text.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' table <- compare_fits(list(Robust = fit, Clustered = with_errors(fit, cluster = ~ market)), keep = "price")
#' table
#' cat(as_latex(table, caption = "Demand"))
#' @export
compare_fits <- function(fits, ...) {
  found <- invoke(NULL, "compare", fits, ...)
  report(found, list(coefficients = python(found, "params", matrix = TRUE)))
}

#' @rdname compare_fits
#' @export
rivers_vuong <- function(first, second, ...) {
  found <- invoke(NULL, "rivers_vuong", first, second, ...)
  report(found, list(statistic = python(found, "statistic"), p.value = python(found, "pvalue")))
}

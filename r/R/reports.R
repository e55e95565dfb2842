# Summaries and tables. A report holds its forms as plain R values, so that it shows without Python after `readRDS`.

report <- function(object, parts = list(), ...) report_of(invoke(object, "summary", ...), parts)

report_of <- function(shown, parts = list()) {
  structure(c(python(NULL, "bridge.reports.forms", list(shown)), parts), class = "bundlereg_report")
}

# A report that also keeps the `result` behind it, and the `recipe` by which `update` makes that again.
result_report <- function(result, recipe, parts, ...) {
  kept <- python(NULL, "bridge.reports.kept", list(result))
  report(result, c(parts, list(result = kept, recipe = recipe)), ...)
}

recipe <- function(.maker, ...) list(maker = .maker, arguments = list(...))

# A `part` of a report as a Python object: the summary that is `shown`, or the `result`.
restored <- function(x, part) {
  require_forms(x)
  if (is.null(x[[part]])) fail("This is only a summary. Use the result that it summarises.")
  python(NULL, "bridge.reports.restored", list(x[[part]]))
}

require_forms <- function(x) {
  if (is.null(x[["shown"]])) fail("An earlier release stored this table, with its text and LaTeX only. Make it again.")
}

as_report <- function(x) {
  # A user may have changed this as any other data frame, so it is laid out afresh.
  if (inherits(x, "bundlereg_sensitivity")) return(report_of(python(NULL, "bridge.reports.of_variants", list(x))))
  found <- if (inherits(x, "bundlereg_report")) x else summary(x)
  if (!inherits(found, "bundlereg_report")) fail("Expected a fit, a counterfactual or a table, not ", class(x)[1], ".")
  found
}

form_of <- function(x, form) {
  x <- as_report(x)
  if (is.null(x[[form]])) require_forms(x)
  x[[form]]
}

#' Tables and comparisons
#'
#' `compare_fits` sets results side by side, and `rivers_vuong` tests which of two models fits better. See
#' [result-methods] for what else can be done with them.
#'
#' @param fits A list of fits, counterfactuals, statistics with errors or first-stage tables, or of other packages' fits
#'   such as `lm`'s. Its names title the columns.
#' @param first,second Fits. `rivers_vuong` also takes `criterion = "moments"`, and gives both tests in `criteria`.
#' @param x A fit, a summary, or any other result.
#' @param ... Such as `keep`, `drop`, `labels`, `rows`, `stars` and `digits` for `compare_fits`, or `caption`, `label`,
#'   `notes`, `escape` and `tabular_only` for `as_latex`.
#' @return `as_latex` and `as_markdown` give text, which a knitted document sets as a table. A table has its other forms
#'   in `text`, `html` and `csv`.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' table <- compare_fits(list(Robust = fit, Clustered = with_errors(fit, cluster = ~ market)), keep = "price")
#' table
#' as_latex(table, caption = "Demand")
#' @export
compare_fits <- function(fits, ...) {
  if (!is.list(fits) || is.object(fits)) fail("`fits` is a list, as in `compare_fits(list(first, second))`.")
  own <- unname(Filter(function(fit) inherits(fit, "bundlereg_fit"), fits))
  found <- invoke(NULL, "compare", lapply(fits, comparable, own), ...)
  result_report(found, recipe("compare_fits", fits = fits, ...), compared(found))
}

compared <- function(comparison) {
  list(
    coefficients = python(comparison, "params", matrix = TRUE),
    estimates = python(NULL, "bridge.reports.compared", list(comparison))
  )
}

# Another package's fit goes by the table of its summary, which has the estimates, errors, statistics and p-values.
comparable <- function(fit, beside) {
  if (inherits(fit, c("bundlereg_fit", "bundlereg_counterfactual", "bundlereg_report", "python.builtin.object"))) {
    return(fit)
  }
  shown <- summary(fit)
  table <- if (is.list(shown)) Find(function(part) NCOL(part) == 4, shown[c("coefficients", "coeftable")])
  if (is.null(table)) fail("`compare_fits` cannot find estimates and their errors in this ", class(fit)[1], ".")
  terms <- rownames(table)
  intervals <- function() as.matrix(suppressMessages(confint(fit)))[terms, , drop = FALSE]
  ends <- tryCatch(intervals(), error = function(error) matrix(NA_real_, length(terms), 2))
  figures <- data.frame(params = table[, 1], bse = table[, 2], pvalues = table[, 4])
  figures[c("lower", "upper")] <- ends
  row.names(figures) <- replace(terms, terms == "(Intercept)", "Intercept")
  rows <- tryCatch(stats::nobs(fit), error = function(error) NULL)
  python(NULL, "bridge.reports.other_fit", list(class(fit)[1], figures, rows, beside))
}

#' @rdname compare_fits
#' @export
rivers_vuong <- function(first, second, ...) {
  found <- invoke(NULL, "rivers_vuong", first, second, ...)
  parts <- list(statistic = python(found, "statistic"), p.value = python(found, "pvalue"))
  parts$criteria <- python(found, "criteria")
  result_report(found, recipe("rivers_vuong", first = first, second = second, ...), parts)
}

#' @rdname compare_fits
#' @export
as_latex <- function(x, ...) {
  latex <- if (...length()) invoke(restored(as_report(x), "shown"), "as_latex", ...) else form_of(x, "latex")
  as_source(latex, "latex")
}

#' @rdname compare_fits
#' @export
as_markdown <- function(x) as_source(form_of(x, "markdown"), "markdown")

# Text that prints and knits as it stands, as that of `knitr::kable` does, and not in quotes with its escapes.
as_source <- function(text, form) structure(text, form = form, class = c("bundlereg_source", "character"))

#' @export
print.bundlereg_source <- function(x, ...) {
  writeLines(x)
  invisible(x)
}

#' @export
print.bundlereg_report <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

#' @export
coef.bundlereg_report <- function(object, ...) object$coefficients

#' @export
summary.bundlereg_report <- function(object, ...) {
  if (!...length()) return(object)
  forms <- report(restored(object, "result"), list(), ...)
  object[names(forms)] <- forms
  object
}

#' Figures by which to judge a fit
#'
#' `economics` gives the median own elasticity, the fraction of rows with inelastic demand, the median diversion to the
#' outside good, the median markup, and the fraction of negative costs. It follows `assuming`. What cannot be had is
#' `NA`.
#'
#' `first_stage_table` gives each endogenous term's regression on the instruments, with the fit's errors, weights and
#' effects.
#'
#' @param fit A fit.
#' @return `economics` gives a named vector. `first_stage_table` gives a table like that of [compare_fits], which also
#'   takes it, with a column for each term.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price | hausman_iv, data, absorb = "brand")
#' economics(fit)
#' compare_fits(list(first_stage_table(fit), fit))
#' @export
economics <- function(fit) method(fit, "economics")

#' @rdname economics
#' @export
first_stage_table <- function(fit) {
  found <- method(fit, "first_stage_table")
  result_report(found, recipe("first_stage_table", fit = fit), compared(found))
}

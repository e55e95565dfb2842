# R's generics for every result but a fit.

# The level of the intervals that a result holds.
KEPT_LEVEL <- 0.95

#' The usual methods for counterfactuals and other results
#'
#' These work on the results of [counterfactual()], [bootstrap_fit()], [delta_method()], [explain_effects()],
#' [sensitivity()], [compare_fits()] and [first_stage_table()]. `tidy`, `as.data.frame` and `update` also work on that
#' of [rivers_vuong()], and the first two on a fit's summary. In a knitted document each prints as a table, and so
#' does a fit; `print` gives the plain text. An argument that cannot be honoured is an error.
#'
#' After `saveRDS` and `readRDS`, a result prints, tidies and plots without Python. It also holds its fit, and so the
#' data, for `update`. A stored counterfactual is solved again when it is first asked for more, such as [total()].
#'
#' @param x,object A result.
#' @param conf.int,conf.level,level Whether to give intervals, and their level. Those of a counterfactual or a
#'   comparison are at 95% only.
#' @param kind For the bootstrap and the delta method, `"normal"` gives symmetric intervals. For the plot of a
#'   counterfactual, `"distribution"` gives a histogram of the price changes.
#' @param scale A counterfactual's effects as a `"change"` in their own units, or in `"percent"`. A comparison has them
#'   in percent.
#' @param parm Rows, by name or number. For the plot of a sensitivity table, the column.
#' @param row.names,optional,stringsAsFactors As for the generic.
#' @param ... For `update`, the arguments to change, of which `NULL` removes one. For `plot`, those of `dotchart`.
#' @return `tidy` gives numbers, in a data frame with broom's column names. `as.data.frame` gives a counterfactual's
#'   `products`, and of a table its cells as text. A counterfactual's plot shows each firm's mean price change.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price | hausman_iv, data, absorb = "brand")
#' merger <- counterfactual(fit, merge = c("A", "B"), draws = "delta")
#' tidy(merger)
#' confint(merger, "price, merging firms", scale = "percent")
#' plot(merger)
#' both <- compare_fits(list(Merger = merger, Savings = update(merger, efficiency = 0.05)), keep = "price")
#' plot(both)
#' @name result-methods
#' @export
tidy.bundlereg_counterfactual <- function(x, conf.int = "change_lower" %in% names(x$effects), conf.level = 0.95,
                                          scale = "change", ...) {
  require_none("tidy", ...)
  require_kept_level(conf.level)
  if (!identical(scale, "change") && !identical(scale, "percent")) fail("`scale` is 'change' or 'percent'.")
  effects <- x$effects
  term <- ifelse(effects$firms == "all", effects$measure, paste0(effects$measure, ", ", effects$firms))
  table <- data.frame(term, effects[c("measure", "firms", "before", "after")], estimate = effects[[scale]])
  table$std.error <- effects[[paste0(scale, "_se")]]
  if (!conf.int) return(table)
  if (is.null(effects[["change_lower"]])) {
    fail("This counterfactual has no intervals. Get them with `update(x, draws = 'delta')`.")
  }
  table$conf.low <- effects[[paste0(scale, "_lower")]]
  table$conf.high <- effects[[paste0(scale, "_upper")]]
  table
}

#' @rdname result-methods
#' @export
tidy.bundlereg_statistic <- function(x, conf.int = TRUE, conf.level = 0.95, kind = NULL, ...) {
  require_none("tidy", ...)
  if (!is.numeric(conf.level) || length(conf.level) != 1 || !isTRUE(conf.level > 0 && conf.level < 1)) {
    fail("The level is one number between 0 and 1, such as 0.9.")
  }
  table <- x$estimates
  if (conf.level != KEPT_LEVEL || !is.null(kind)) {
    options <- c(list(alpha = 1 - conf.level), kind = kind)
    table <- python(NULL, "bridge.reports.estimates", list(x), options)
  }
  with_intervals(table, conf.int)
}

#' @rdname result-methods
#' @export
tidy.bundlereg_report <- function(x, conf.int = !is.null(x$estimates), conf.level = 0.95, ...) {
  require_none("tidy", ...)
  require_kept_level(conf.level)
  require_forms(x)
  if (!is.null(x$estimates)) return(with_intervals(x$estimates, conf.int))
  if (conf.int) fail("A summary or a test holds no intervals as numbers. Ask the fit or the counterfactual itself.")
  if (!is.null(x[["p.value"]])) return(data.frame(statistic = x$statistic, p.value = x$p.value))
  if (is.null(x$coefficients)) fail("This table holds text only. Use `as.data.frame()`, or tidy the result behind it.")
  data.frame(term = rownames(x$coefficients), x$coefficients, row.names = NULL)
}

#' @export
tidy.bundlereg_sensitivity <- function(x, ...) {
  require_none("tidy", ...)
  terms <- figures_of(x)
  for_each_term <- rep(seq_len(nrow(x)), each = length(terms))
  estimate <- as.vector(t(as.data.frame(x)[terms]))
  data.frame(variant = x$variant[for_each_term], term = terms, estimate, note = x$note[for_each_term])
}

figures_of <- function(sensitivity) names(Filter(is.numeric, as.data.frame(sensitivity)))

with_intervals <- function(table, wanted) if (wanted) table else table[!startsWith(names(table), "conf.")]

require_kept_level <- function(level) {
  if (!identical(level, KEPT_LEVEL)) {
    fail("This result has 95% intervals only. For another level, use a fit, `delta_method()` or `bootstrap_fit()`.")
  }
}

# A generic hands on whatever it is given, so a method must refuse what it would otherwise ignore.
require_none <- function(.generic, ...) {
  given <- Filter(Negate(is.null), list(...))
  if (!length(given)) return(invisible())
  name <- c(names(given), "")[1]
  what <- if (nzchar(name)) paste0("`", name, "`") else "a further argument"
  fail("`", .generic, "` of this result cannot honour ", what, ". See `?\"fit-methods\"` or `?\"result-methods\"`.")
}

#' @rdname result-methods
#' @export
confint.bundlereg_counterfactual <- function(object, parm, level = 0.95, ...) {
  table <- tidy(object, conf.int = TRUE, conf.level = level, ...)
  ends <- as.matrix(table[c("conf.low", "conf.high")])
  dimnames(ends) <- list(row_titles(table), paste(format(50 * c(1 - level, 1 + level), trim = TRUE), "%"))
  if (missing(parm)) ends else ends[rows_named(table, parm), , drop = FALSE]
}

#' @rdname result-methods
#' @export
confint.bundlereg_report <- confint.bundlereg_counterfactual

#' @export
confint.bundlereg_sensitivity <- function(object, parm, level = 0.95, ...) {
  fail("A sensitivity table has no intervals. Make their ends the statistic, as in ",
       "`update(x, statistic = function(fit) confint(fit)['price', ])`.")
}

# In a comparison of several columns, a term has a row for each.
row_titles <- function(table) {
  if (length(unique(table[["column"]])) > 1) paste0(table$term, ": ", table$column) else table$term
}

rows_named <- function(table, parm) {
  terms <- toString(unique(table$term), width = 200)
  rows_of <- function(one) {
    is_named <- if (is.numeric(one)) seq_len(nrow(table)) == one else table$term == one | row_titles(table) == one
    if (!any(is_named)) fail("There is no row '", one, "'. The rows are: ", terms, ".")
    which(is_named)
  }
  unlist(lapply(parm, rows_of))
}

#' @rdname result-methods
#' @export
as.data.frame.bundlereg_counterfactual <- function(x, row.names = NULL, optional = FALSE, ...,
                                                   stringsAsFactors = FALSE) {
  require_none("as.data.frame", ...)
  table <- if (inherits(x, "bundlereg_counterfactual")) x$products else form_of(x, "table")
  if (stringsAsFactors) table[] <- lapply(table, function(column) if (is.character(column)) factor(column) else column)
  as.data.frame(table, row.names = row.names)
}

#' @export
as.data.frame.bundlereg_report <- as.data.frame.bundlereg_counterfactual

#' @rdname result-methods
#' @export
update.bundlereg_counterfactual <- function(object, ...) {
  recipe <- if (is.data.frame(object)) attr(object, "recipe") else object[["recipe"]]
  if (is.null(recipe)) fail("This has no call to update. Update the fit or the result that it came from.")
  changes <- list(...)
  if (!all(has_name(changes))) fail("The arguments to change need their names, as in `update(x, reps = 500)`.")
  arguments <- recipe$arguments
  for (name in names(changes)) arguments[[name]] <- changes[[name]]
  do.call(recipe$maker, arguments, quote = TRUE)
}

#' @export
update.bundlereg_report <- update.bundlereg_counterfactual

#' @export
update.bundlereg_sensitivity <- update.bundlereg_counterfactual

#' @exportS3Method knitr::knit_print
knit_print.bundlereg_report <- function(x, ...) {
  is_html <- identical(knitr::opts_knit$get("out.format"), "html")
  form <- if (knitr::is_latex_output()) "latex" else if (knits_markdown()) "markdown" else if (is_html) "html"
  if (is.null(form) || is.null(x[[form]])) return(knitr::normal_print(x))
  knitted_as(form, x[[form]])
}

#' @exportS3Method knitr::knit_print
knit_print.bundlereg_source <- function(x, ...) {
  suits <- if (attr(x, "form") == "latex") knitr::is_latex_output() else knits_markdown()
  if (suits) knitted_as(attr(x, "form"), x) else knitr::normal_print(x)
}

knitted_as <- function(form, text) {
  lines <- if (form == "latex" && knits_markdown()) c("```{=latex}", text, "```") else text
  knitr::asis_output(paste(c("", "", lines, "", ""), collapse = "\n"))
}

#' @exportS3Method knitr::knit_print
knit_print.bundlereg_counterfactual <- function(x, ...) knit_print.bundlereg_report(summary(x))

#' @exportS3Method knitr::knit_print
knit_print.bundlereg_fit <- function(x, ...) knit_print.bundlereg_report(summary(x))

#' @exportS3Method knitr::knit_print
knit_print.bundlereg_sensitivity <- function(x, ...) knit_print.bundlereg_report(as_report(x))

knits_markdown <- function() any(knitr::opts_knit$get("out.format") %in% c("markdown", "jekyll"))

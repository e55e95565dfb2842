# Summaries and tables, as text and LaTeX.

report <- function(object, parts = list(), ...) {
  shown <- invoke(object, "summary", ...)
  forms <- list(text = python(NULL, "bridge.text", list(shown)), latex = python(shown, "as_latex"), object = shown)
  structure(c(forms, parts), class = "bundlereg_report")
}

print.bundlereg_report <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

coef.bundlereg_report <- function(object, ...) object$coefficients

as_report <- function(x) if (inherits(x, "bundlereg_report")) x else summary(x)

# The summary in Python, which `saveRDS` does not keep.
shown <- function(x) {
  object <- as_report(x)$object
  if (is.null(object) || reticulate::py_is_null_xptr(object)) fail("A stored table keeps its plain text and LaTeX only. Make it again.")
  object
}

as_latex <- function(x, ...) if (...length()) invoke(shown(x), "as_latex", ...) else as_report(x)$latex
as_markdown <- function(x) python(shown(x), "as_markdown")

as.data.frame.bundlereg_report <- function(x, ...) python(NULL, "bridge.table", list(shown(x)))

compare_fits <- function(fits, ...) {
  found <- invoke(NULL, "compare", fits, ...)
  report(found, list(coefficients = python(found, "params", matrix = TRUE)))
}

rivers_vuong <- function(first, second, ...) {
  found <- invoke(NULL, "rivers_vuong", first, second, ...)
  report(found, list(statistic = python(found, "statistic"), p.value = python(found, "pvalue")))
}

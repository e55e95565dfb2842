# Summaries and tables, as text and LaTeX.

report <- function(object, parts = list(), ...) {
  shown <- invoke(object, "summary", ...)
  forms <- list(text = python(NULL, "bridge.text", list(shown)), latex = python(shown, "as_latex"))
  structure(c(forms, parts), class = "bundlereg_report")
}

print.bundlereg_report <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

coef.bundlereg_report <- function(object, ...) object$coefficients

as_latex <- function(x) (if (inherits(x, "bundlereg_report")) x else summary(x))$latex

compare_fits <- function(fits, ...) {
  found <- invoke(NULL, "compare", fits, ...)
  report(found, list(coefficients = python(found, "params", matrix = TRUE)))
}

rivers_vuong <- function(first, second, ...) {
  found <- invoke(NULL, "rivers_vuong", first, second, ...)
  report(found, list(statistic = python(found, "statistic"), p.value = python(found, "pvalue")))
}

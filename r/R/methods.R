# R's generics for a fit.

print.bundlereg_fit <- function(x, ...) {
  print(summary(x))
  invisible(x)
}

summary.bundlereg_fit <- function(object, ...) {
  table <- tidy(object)
  report(handle(object), list(coefficients = structure(as.matrix(table[2:5]), dimnames = list(table$term, names(table)[2:5]))), ...)
}

coef.bundlereg_fit <- function(object, ...) method(object, "params")
nobs.bundlereg_fit <- function(object, ...) as.integer(method(object, "nobs"))
df.residual.bundlereg_fit <- function(object, ...) as.integer(method(object, "df_resid"))
residuals.bundlereg_fit <- function(object, ...) method(object, "resid")
fitted.bundlereg_fit <- function(object, ...) method(object, "fittedvalues")
tidy.bundlereg_fit <- function(x, conf.level = 0.95, ...) method(x, "tidy", alpha = 1 - conf.level)
glance.bundlereg_fit <- function(x, ...) method(x, "glance")
formula.bundlereg_fit <- function(x, ...) stats::as.formula(x$formula)

# A parameter that ran away has no covariance. car's tests ask for `complete = FALSE`, which holds it where it stopped.
vcov.bundlereg_fit <- function(object, complete = TRUE, ...) {
  covariance <- method(object, "cov_params", .matrix = TRUE)
  if (!complete) {
    held <- which(tidy(object)[["note"]] == "ran away")
    covariance[held, ] <- 0
    covariance[, held] <- 0
  }
  covariance
}

predict.bundlereg_fit <- function(object, newdata = NULL, ...) {
  if (is.null(newdata)) method(object, "predict", ...) else method(object, "predict", data = newdata, ...)
}

confint.bundlereg_fit <- function(object, parm, level = 0.95, ...) {
  ends <- method(object, "conf_int", alpha = 1 - level, ..., .matrix = TRUE)
  colnames(ends) <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE), "%")
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
}

# The fit's own distribution: the normal, or t with the degrees of freedom of its clusters.
coeftest.bundlereg_fit <- function(x, vcov. = NULL, df = NULL, ...) {
  lmtest::coeftest.default(x, vcov., df = c(df, x$df, Inf)[1], ...)
}

update.bundlereg_fit <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  if (is.null(call)) fail("This fit has no call to update. Fit the model again.")
  if (!missing(formula.)) call$formula <- updated(formula(object), formula.)
  changes <- match.call(expand.dots = FALSE)$...
  for (name in names(changes)) call[name] <- list(changes[[name]])
  if (evaluate) eval(call, parent.frame()) else call
}

plot.bundlereg_fit <- function(x, parm = setdiff(names(coef(x)), "Intercept"), level = 0.95, ...) {
  estimates <- rev(coef(x)[parm])
  ends <- confint(x, names(estimates), level)
  table <- tidy(x)
  marks <- table[["note"]][match(names(estimates), table$term)]
  marked <- which(nzchar(marks))
  step <- rows_per_label(length(estimates))
  labels <- shorten_labels(names(estimates))
  labels[marked] <- paste0(labels[marked], " (", marks[marked], ")")
  labels[(length(labels) - seq_along(labels)) %% step != 0] <- "" # the last row is at the top
  names(estimates) <- labels
  estimates[marked] <- NA
  ends[marked, ] <- NA
  graphics::dotchart(estimates, xlim = range(estimates, ends, 0, finite = TRUE), pch = 19, ...)
  graphics::segments(ends[, 1], seq_along(estimates), ends[, 2])
  graphics::abline(v = 0, lty = 3)
  if (step > 1) graphics::mtext(sprintf("One in %d is labelled", step), adj = 1, cex = 0.8 * graphics::par("cex"))
  invisible(x)
}

# How many rows of a dot chart one line of text covers. The chart leaves about two rows empty.
rows_per_label <- function(rows) {
  ceiling((rows + 2) * graphics::par("csi") / graphics::par("pin")[2])
}

# Labels lose their middle until they leave most of the figure to the data. Any that become alike are numbered.
shorten_labels <- function(labels) {
  room <- 0.45 * graphics::par("fin")[1]
  short <- labels
  kept <- max(nchar(labels)) %/% 2
  while (kept > 3 && max(graphics::strwidth(short, "inches")) > room) {
    kept <- kept - 1
    cut <- paste0(substr(labels, 1, kept), "...", substring(labels, nchar(labels) - kept + 1))
    short <- make.unique(ifelse(nchar(cut) < nchar(labels), cut, labels), sep = " #")
  }
  short
}

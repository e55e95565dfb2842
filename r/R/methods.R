# R's generics for a fit.

#' @importFrom stats coef confint df.residual fitted formula nobs predict residuals update vcov
NULL

#' @importFrom generics tidy
#' @rdname fit-methods
#' @name tidy
#' @export
NULL

#' @importFrom generics glance
#' @rdname fit-methods
#' @name glance
#' @export
NULL

#' @export
print.bundlereg_fit <- function(x, ...) {
  print(summary(x))
  invisible(x)
}

#' @export
summary.bundlereg_fit <- function(object, ...) {
  table <- tidy(object)
  report(handle(object), list(coefficients = structure(as.matrix(table[2:5]), dimnames = list(table$term, names(table)[2:5]))), ...)
}

#' @export
coef.bundlereg_fit <- function(object, ...) method(object, "params")

#' @export
nobs.bundlereg_fit <- function(object, ...) as.integer(method(object, "nobs"))

#' @export
df.residual.bundlereg_fit <- function(object, ...) as.integer(method(object, "df_resid"))

#' @export
residuals.bundlereg_fit <- function(object, ...) method(object, "resid")

#' @export
fitted.bundlereg_fit <- function(object, ...) method(object, "fittedvalues")

#' @export
tidy.bundlereg_fit <- function(x, conf.level = 0.95, ...) method(x, "tidy", alpha = 1 - conf.level)

#' @export
glance.bundlereg_fit <- function(x, ...) method(x, "glance")

#' @export
formula.bundlereg_fit <- function(x, ...) stats::as.formula(x$formula)

# A parameter that ran away has no covariance. car's tests ask for `complete = FALSE`, which holds it where it stopped.
#' @export
vcov.bundlereg_fit <- function(object, complete = TRUE, ...) {
  covariance <- method(object, "cov_params", .matrix = TRUE)
  if (!complete) {
    held <- which(tidy(object)[["note"]] == "ran away")
    covariance[held, ] <- 0
    covariance[, held] <- 0
  }
  covariance
}

#' @rdname fit-methods
#' @export
predict.bundlereg_fit <- function(object, newdata = NULL, ...) {
  if (is.null(newdata)) method(object, "predict", ...) else method(object, "predict", data = newdata, ...)
}

#' The usual methods for a fit
#'
#' `print`, `summary`, `coef`, `vcov`, `nobs`, `df.residual`, `residuals`, `fitted`, `formula`, `tidy`, `glance` and
#' `lmtest::coeftest` work as usual. `fitted` gives the regression's left side, and `predict` gives shares. A parameter
#' that ran away is missing in `vcov`, or zero with `complete = FALSE`.
#'
#' @param object,x A fit.
#' @param parm,level The parameters, and the level of their intervals.
#' @param newdata Whole markets.
#' @param formula. Changes to each part of the formula, as in `. ~ . + x | . + z`.
#' @param evaluate Whether to fit, or give the call.
#' @param ... Such as `kind = "weak"` or `kind = "set"` for `confint`.
#' @return As for the generics.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' confint(fit, "price")
#' tidy(update(fit, cluster = ~ market))
#' @name fit-methods
#' @export
confint.bundlereg_fit <- function(object, parm, level = 0.95, ...) {
  ends <- method(object, "conf_int", alpha = 1 - level, ..., .matrix = TRUE)
  colnames(ends) <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE), "%")
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
}

# The fit's own distribution: the normal, or t with the degrees of freedom of its clusters.
#' @exportS3Method lmtest::coeftest
coeftest.bundlereg_fit <- function(x, vcov. = NULL, df = NULL, ...) {
  lmtest::coeftest.default(x, vcov., df = c(df, x$df, Inf)[1], ...)
}

#' @rdname fit-methods
#' @export
update.bundlereg_fit <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  if (is.null(call)) fail("This fit has no call to update. Fit the model again.")
  if (!missing(formula.)) call$formula <- updated(formula(object), formula.)
  changes <- match.call(expand.dots = FALSE)$...
  for (name in names(changes)) call[name] <- list(changes[[name]])
  if (evaluate) eval(call, parent.frame()) else call
}

#' @rdname fit-methods
#' @export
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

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
  print(summary(x, ...))
  invisible(x)
}

#' @export
summary.bundlereg_fit <- function(object, ...) {
  table <- tidy(object)
  coefficients <- structure(as.matrix(table[2:5]), dimnames = list(table$term, names(table)[2:5]))
  report(handle(object), list(coefficients = coefficients), ...)
}

# A regressor that was dropped has no coefficient, so `complete` changes nothing.
#' @export
coef.bundlereg_fit <- function(object, complete = TRUE, ...) {
  require_none("coef", ...)
  method(object, "params")
}

#' @export
nobs.bundlereg_fit <- function(object, use.fallback = FALSE, ...) {
  require_none("nobs", ...)
  as.integer(method(object, "nobs"))
}

#' @export
df.residual.bundlereg_fit <- function(object, ...) {
  require_none("df.residual", ...)
  if (isTRUE(object[["is_tested"]])) df_of_tests(object) else as.integer(method(object, "df_resid"))
}

#' @export
residuals.bundlereg_fit <- function(object, type = "response", ...) {
  require_none("residuals", ...)
  if (!identical(type, "response")) fail("A fit has one type of residuals, \"response\": the unobserved quality xi.")
  stats::naresid(object[["na.action"]], method(object, "resid"))
}

#' @export
fitted.bundlereg_fit <- function(object, ...) {
  require_none("fitted", ...)
  stats::napredict(object[["na.action"]], method(object, "fittedvalues"))
}

#' @rdname fit-methods
#' @export
tidy.bundlereg_fit <- function(x, conf.level = 0.95, conf.int = TRUE, kind = "normal", vcov = NULL, ...,
                               coef_rename = NULL) {
  if (is.null(vcov)) x <- under_errors(x, ...)
  table <- method(x, "tidy", alpha = 1 - conf.level)
  ends <- c("conf.low", "conf.high")
  if (!is.null(vcov)) {
    if (!identical(kind, "normal")) fail("`vcov` gives normal intervals only. Leave out `kind`, or use `with_errors`.")
    df <- df_of_tests(x)
    table$std.error <- unname(sqrt(diag(covariance_of(x, vcov, ...))))
    table$statistic <- ifelse(unname(is_untested(x)), NA, table$estimate / table$std.error)
    table$p.value <- 2 * stats::pt(-abs(table$statistic), df)
    table[ends] <- table$estimate + outer(table$std.error, stats::qt((1 + c(-1, 1) * conf.level) / 2, df))
  } else if (!identical(kind, "normal")) {
    table[ends] <- confint(x, level = conf.level, kind = kind)
  }
  if (conf.int) table else table[setdiff(names(table), ends)]
}

# modelsummary gives `glance` the user's arguments for `tidy` too. It has its own name for the kind of errors, under
# which it replaces the fit's kind if it was given a `vcov`.
#' @rdname fit-methods
#' @export
glance.bundlereg_fit <- function(x, ..., kind = NULL, gof_map = NULL) {
  row <- method(under_errors(x, ...), "glance")
  if (!missing(gof_map)) names(row)[names(row) == "cov_type"] <- "vcov.type"
  row
}

#' @export
formula.bundlereg_fit <- function(x, ...) {
  found <- tryCatch(stats::as.formula(x$formula, globalenv()), error = function(error) {
    fail("This fit's formula is text that only Python reads. Write it as `share ~ x | price ~ z`.")
  })
  if (identical(sys.function(sys.parent()), stats::expand.model.frame)) {
    environment(found) <- scope_for_expanding(x, environment(found))
  }
  found
}

# A parameter that ran away has no covariance. car's tests ask for `complete = FALSE`, which holds it where it stopped.
#' @rdname fit-methods
#' @export
vcov.bundlereg_fit <- function(object, complete = TRUE, ...) {
  if (!isTRUE(complete) && !isFALSE(complete)) fail("Name the argument, as in `vcov(fit, cluster = ~ market)`.")
  object <- under_errors(object, ...)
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
#' `print`, `summary`, `coef`, `vcov`, `nobs`, `df.residual`, `residuals`, `fitted`, `weights`, `formula`, `tidy` and
#' `glance` work as usual, and refuse an argument that they cannot honour. `fitted` gives the regression's left side,
#' and `predict` gives shares. `update` also repeats any `assuming`, `with_errors` and `with_optimal_instruments`.
#' See [fit-rows] for sandwich, and [fit-tests] for lmtest, car and modelsummary.
#'
#' @param object,x A fit.
#' @param parm,level The parameters, and the level of their intervals.
#' @param newdata Whole markets.
#' @param formula. Changes to each part of the formula, as in `. ~ . + x | . + z`.
#' @param evaluate Whether to fit, or give the call.
#' @param complete With `FALSE`, a parameter that ran away has zeros, and not missing values.
#' @param conf.int,conf.level,kind Whether to give intervals, their level, and their kind, such as `"weak"` or `"set"`.
#' @param vcov Another covariance, as a matrix or as a function such as `sandwich::vcovHC`.
#' @param coef_rename,gof_map What modelsummary passes on, and applies itself.
#' @param ... For `vcov`, `tidy` and `glance`, the arguments of [with_errors()], such as `cluster`. For `confint`,
#'   `kind`.
#' @return As for the generics.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
#' confint(fit, "price")
#' vcov(fit, cluster = ~ market)["price", "price"]
#' tidy(update(fit, subset = period > 0))
#' @name fit-methods
#' @export
confint.bundlereg_fit <- function(object, parm, level = 0.95, ...) {
  ends <- method(object, "conf_int", alpha = 1 - level, ..., .matrix = TRUE)
  colnames(ends) <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE), "%")
  if (missing(parm)) return(ends)
  unknown <- if (is.character(parm)) setdiff(parm, rownames(ends))
  if (length(unknown)) fail("There is no coefficient `", unknown[1], "`. `coef(fit)` has their names.")
  ends[parm, , drop = FALSE]
}

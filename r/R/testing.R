# Other packages' tests and tables, under the fit's own distribution: the normal, or t with the degrees of freedom of
# its clusters. Left alone, they would take `df.residual`, which with few clusters is far too many.

#' A fit in lmtest, car and modelsummary
#'
#' `lmtest::coeftest`, `coefci` and `waldtest`, `car::linearHypothesis` and `deltaMethod`, and `modelsummary` use the
#' fit's errors and its degrees of freedom, as `tidy` does. With five clusters those are four.
#'
#' A covariance that you pass, as a matrix or a function, leaves the degrees of freedom as they are. To change both,
#' test `with_errors(fit, cluster = ~ city)`.
#'
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data, cluster = ~ market, names = "R")
#' if (requireNamespace("lmtest", quietly = TRUE)) lmtest::coefci(fit, "price")
#' if (requireNamespace("car", quietly = TRUE)) car::linearHypothesis(fit, "price = -1.3", test = "F")
#' @name fit-tests
NULL

df_of_tests <- function(fit) c(fit[["df"]], Inf)[1]

# The fit, with those degrees of freedom as its `df.residual`.
for_tests <- function(fit) if (inherits(fit, "bundlereg_fit")) replace(fit, "is_tested", TRUE) else fit

# The covariance of all the coefficients, from a matrix or a function, or else the fit's own. sandwich leaves out the
# parameters that are held, and they get zeros.
covariance_of <- function(fit, given, ..., complete = TRUE) {
  if (is.null(given)) return(vcov(fit, complete = complete, ...))
  if (!is.function(given) && ...length()) fail("A covariance that is given as a matrix takes no further arguments.")
  if (is.function(given)) given <- given(fit, ...)
  whole <- vcov(fit, complete = complete)
  held <- names(which(diag(vcov(fit, complete = FALSE)) == 0))
  given <- if (!is.character(given) && !is.language(given)) as.matrix(given)
  if (is.null(rownames(given)) && identical(dim(given), dim(whole))) dimnames(given) <- dimnames(whole)
  known <- rownames(given)
  if (!is.numeric(given) || !setequal(c(known, held), rownames(whole)) || !identical(known, colnames(given))) {
    fail("The covariance must be a matrix with the coefficients' names, or a function such as `sandwich::vcovHC`. For ",
         "the fit's own kinds of errors, use `with_errors`.")
  }
  whole[known, known] <- given
  whole
}

# With no other covariance, arguments such as `cluster` are those of `with_errors`, and set the degrees of freedom too.
under_errors <- function(fit, ...) {
  if (...length()) as_fit(method(fit, "with_errors", ...), fit, stored = FALSE) else fit
}

# A parameter that is held, ran away or is only set-identified has no test.
is_untested <- function(fit) is.na(method(fit, "tvalues")) & !is.na(diag(vcov(fit, complete = FALSE)))

#' @exportS3Method lmtest::coeftest
coeftest.bundlereg_fit <- function(x, vcov. = NULL, df = NULL, ..., save = FALSE) {
  if (is.null(vcov.)) x <- under_errors(x, ...) else vcov. <- covariance_of(x, vcov., ...)
  table <- lmtest::coeftest.default(x, vcov., df = c(df, df_of_tests(x))[1], save = save)
  table[is_untested(x), 3:4] <- NA
  table
}

#' @exportS3Method lmtest::coefci
coefci.bundlereg_fit <- function(x, parm = NULL, level = 0.95, vcov. = NULL, df = NULL, ...) {
  if (is.null(vcov.)) x <- under_errors(x, ...) else vcov. <- covariance_of(x, vcov., ...)
  lmtest::coefci.default(x, parm, level, vcov., df = c(df, df_of_tests(x))[1])
}

#' @exportS3Method lmtest::waldtest
waldtest.bundlereg_fit <- function(object, ..., vcov = NULL, test = c("Chisq", "F"), name = NULL) {
  covariance <- function(fit) covariance_of(fit, vcov, complete = FALSE)
  others <- list(...)
  if (any(has_name(others))) fail("`waldtest` has no argument `", max(names(others)), "`.")
  if (length(others) > 1 && !is.null(vcov) && !is.function(vcov)) fail("For three fits, `vcov` must be a function.")
  # lmtest would take the degrees of freedom of a fit that it makes itself, so the smaller fits are made here.
  fits <- list(object)
  for (other in if (length(others)) others else list(. ~ 1)) {
    fits <- c(fits, list(restricted(fits[[length(fits)]], other, parent.frame())))
  }
  fits <- lapply(fits, for_tests)
  do.call(lmtest::waldtest.default, c(fits, list(vcov = covariance, test = match.arg(test), name = name)))
}

# What `waldtest` takes for another model: a fit, a change to the formula, or terms to drop, by name or by number.
restricted <- function(fit, other, caller) {
  if (inherits(other, "bundlereg_fit")) return(other)
  labels <- attr(terms(fit), "term.labels")
  if (is.numeric(other)) other <- labels[other]
  if (is.character(other)) {
    if (!all(other %in% labels)) fail("`waldtest` can drop the terms ", toString(labels), ".")
    other <- paste(". ~ . -", paste(other, collapse = " - "))
  }
  eval(update(fit, other, evaluate = FALSE), caller)
}

#' @exportS3Method car::linearHypothesis
linearHypothesis.bundlereg_fit <- function(model, hypothesis.matrix, rhs = NULL, test = c("Chisq", "F"), vcov. = NULL,
                                           ...) {
  default <- utils::getS3method("linearHypothesis", "default", envir = asNamespace("car"))
  require_among("linearHypothesis", names(formals(default)), ...)
  if (!is.null(vcov.)) vcov. <- covariance_of(model, vcov., complete = FALSE)
  default(for_tests(model), hypothesis.matrix, rhs, match.arg(test), vcov., ...)
}

# car's intervals and tests are always normal, so they are computed again.
#' @exportS3Method car::deltaMethod
deltaMethod.bundlereg_fit <- function(object, g., vcov. = NULL, parameterNames = names(coef(object)), level = 0.95,
                                      rhs = NULL, ..., envir = parent.frame()) {
  require_among("deltaMethod", c("func", "constants"), ...)
  estimates <- stats::setNames(coef(object), parameterNames)
  covariance <- covariance_of(object, vcov., complete = FALSE)
  table <- car::deltaMethod(estimates, g., covariance, level = level, rhs = rhs, ..., envir = envir)
  df <- df_of_tests(object)
  if (is.infinite(df)) return(table)
  half_width <- stats::qt((1 + level) / 2, df) * table$SE
  table[[3]] <- table$Estimate - half_width
  table[[4]] <- table$Estimate + half_width
  if (!is.null(rhs)) {
    table[[7]] <- 2 * stats::pt(-abs(table[[6]]), df)
    names(table)[6:7] <- c("t value", "Pr(>|t|)")
  }
  table
}

# car would take each coefficient for a term of the formula, and `vif` would then give nonsense.
#' @exportS3Method car::Anova
Anova.bundlereg_fit <- function(mod, ...) fail("For a joint test of each term, use `wald_test_terms(fit)`.")

#' @exportS3Method car::vif
vif.bundlereg_fit <- function(mod, ...) fail("`vif` cannot read a fit. Give it `lm`'s fit of the same regressors.")

require_among <- function(generic, known, ...) {
  arguments <- list(...)
  do.call(require_none, c(generic, arguments[!names(arguments) %in% known]))
}

# For `vcov = "iid"` and its synonyms, modelsummary shows a model's own errors under that title, and tells no method so.
# The title is in its frame, and this is the one method whose refusal it lets through.
#' @exportS3Method modelsummary::glance_custom
glance_custom.bundlereg_fit <- function(x, ...) {
  is_classical <- any(dynGet("vcov_type", NULL) %in% c("IID", "Classical", "Constant"))
  if (is_classical && glance(x)$cov_type != "nonrobust") {
    fail("modelsummary would show this fit's own errors, and call them classical. Give it ",
         "`with_errors(fit, \"nonrobust\")`.")
  }
  NULL
}

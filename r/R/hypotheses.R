# Tests of a fit.

as_htest <- function(statistic, df, p_value, title, fit) {
  formula <- python(handle(fit), "model.formula")
  test <- list(statistic = statistic, parameter = df, p.value = p_value, method = title, data.name = formula)
  structure(test, class = "htest")
}

chi_squared <- function(test, fit) {
  as_htest(c("X-squared" = test$statistic), c(df = test$df), test$pvalue, test$name, fit)
}

#' Tests of price and of instruments
#'
#' `endogeneity_test` is the control-function test that all price terms are exogenous. Nest shares keep their
#' instruments. `instrument_test` is the C test that some instruments are valid, given that the rest are. Both use the
#' fit's clusters, weights and effects.
#'
#' @param fit A fit of any model but the bounds.
#' @param terms Terms of the fit's formula, as text or as a one-sided formula such as `~ z + blp(x)`.
#' @return An object of class `htest`.
#' @examples
#' data <- simulated_data(logit_demand)$data
#' fit <- logit_demand(share ~ price | hausman_iv + I(hausman_iv^2), data, absorb = "brand")
#' endogeneity_test(fit)
#' instrument_test(fit, ~ I(hausman_iv^2))
#' @export
endogeneity_test <- function(fit) chi_squared(method(fit, "endogeneity_test"), fit)

# A term that R evaluated has become columns, which go by their labels.
#' @rdname endogeneity_test
#' @export
instrument_test <- function(fit, terms) {
  labels <- function(term) if (is.null(fit$terms[[term]])) term else fit$terms[[term]]$labels
  if (inherits(terms, "formula")) terms <- as_argument("terms", terms)
  if (is.character(terms)) terms <- unlist(lapply(unname(terms), labels))
  chi_squared(method(fit, "instrument_test", terms), fit)
}

#' Tests of linear hypotheses
#'
#' `wald_test` tests the hypotheses together, `f_test` does so by F whatever the kind of errors, and `t_test` tests each
#' by itself. `wald_test_terms` tests that each term of the formula is zero. All use the fit's own degrees of freedom.
#'
#' @param fit A fit.
#' @param hypotheses Text in the coefficients' names, such as `"mu[segment] = mu[tier]"`, or a matrix with a column for
#'   each coefficient, in their order.
#' @param ... The other arguments of the Python method, such as `skip_single` for `wald_test_terms`.
#' @return `wald_test` and `f_test` give an object of class `htest`, and the others a data frame.
#' @examples
#' data <- simulated_data(gne)$data
#' fit <- gne(share ~ price + factor(brand) | hausman_iv, data, nests = ~ segment + tier)
#' wald_test(fit, "mu[segment] = mu[tier]")
#' t_test(fit, c("price = -1.5", "mu[tier] = 0"))
#' wald_test_terms(fit)
#' @export
wald_test <- function(fit, hypotheses, ...) joint_test(fit, "wald_test", hypotheses, ...)

#' @rdname wald_test
#' @export
f_test <- function(fit, hypotheses, ...) joint_test(fit, "f_test", hypotheses, ...)

#' @rdname wald_test
#' @export
t_test <- function(fit, hypotheses, ...) {
  found <- python(method(fit, "t_test", as_hypotheses(hypotheses), ...), "summary_frame")
  names(found) <- c("estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
  texts <- if (is.character(hypotheses)) unname(hypotheses)
  row.names(found) <- if (length(texts) == nrow(found) && !anyDuplicated(texts)) texts
  found
}

#' @rdname wald_test
#' @export
wald_test_terms <- function(fit, ...) invoke(NULL, "bridge.term_tests", handle(fit), fit[["variables"]], ...)

joint_test <- function(fit, name, hypotheses, ...) {
  test <- method(fit, name, as_hypotheses(hypotheses), ...)
  part <- function(name) python(test, name)
  if (part("distribution") == "F") {
    df <- c("num df" = part("df_num"), "denom df" = part("df_denom"))
    return(as_htest(c(F = part("statistic")), df, part("pvalue.item"), "Wald test", fit))
  }
  as_htest(c("X-squared" = part("statistic")), c(df = part("df_denom")), part("pvalue.item"), "Wald test", fit)
}

as_hypotheses <- function(hypotheses) {
  if (is.character(hypotheses)) return(paste(hypotheses, collapse = ", "))
  if (is.matrix(hypotheses)) lapply(unname(asplit(hypotheses, 1)), function(row) as.list(unname(row))) else hypotheses
}

\name{fit-methods}
\alias{fit-methods}
\alias{confint.bundlereg_fit}
\alias{predict.bundlereg_fit}
\alias{update.bundlereg_fit}
\alias{plot.bundlereg_fit}
\alias{compare_fits}
\alias{rivers_vuong}
\alias{as_latex}
\alias{as_markdown}
\alias{tidy}
\alias{glance}
\title{The usual methods for a fit}
\description{
\code{print}, \code{summary}, \code{coef}, \code{vcov}, \code{nobs}, \code{df.residual}, \code{residuals}, \code{fitted},
\code{formula}, \code{tidy}, \code{glance} and \code{lmtest::coeftest} work as usual. \code{fitted} gives the regression's
left side, and \code{predict} gives shares. A parameter that ran away is missing in \code{vcov}, or zero with
\code{complete = FALSE}.
}
\usage{
\method{confint}{bundlereg_fit}(object, parm, level = 0.95, ...)
\method{predict}{bundlereg_fit}(object, newdata = NULL, ...)
\method{update}{bundlereg_fit}(object, formula., ..., evaluate = TRUE)
\method{plot}{bundlereg_fit}(x, parm = setdiff(names(coef(x)), "Intercept"), level = 0.95, ...)
compare_fits(fits, ...)
rivers_vuong(first, second, ...)
as_latex(x, ...)
as_markdown(x)
}
\arguments{
  \item{object, x, first, second}{Fits. \code{as_latex} and \code{as_markdown} also take a summary, a comparison or a counterfactual.}
  \item{parm, level}{The parameters, and the level of their intervals.}
  \item{newdata}{Whole markets.}
  \item{formula.}{Changes to each part of the formula, as in \code{. ~ . + x | . + z}.}
  \item{evaluate}{Whether to fit, or give the call.}
  \item{fits}{A list of fits, or of counterfactuals. Its names title the columns.}
  \item{...}{Such as \code{kind = "weak"} or \code{kind = "set"} for \code{confint}, or \code{keep}, \code{drop}, \code{labels}, \code{rows}, \code{stars} and \code{digits} for \code{compare_fits}, or \code{caption}, \code{label}, \code{notes}, \code{escape} and \code{tabular_only} for \code{as_latex}.}
}
\value{As for the generics. \code{as_latex} and \code{as_markdown} give text. \code{as.data.frame} of a summary or a comparison gives its main table, as text.}

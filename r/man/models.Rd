\name{models}
\alias{models}
\alias{bundlereg}
\alias{logit_demand}
\alias{nested_logit}
\alias{gne}
\alias{fil}
\alias{blp}
\alias{bundle_logit}
\alias{ponl}
\alias{zero_share_bounds}
\alias{calibrate}
\alias{micro_moment}
\alias{baskets}
\title{Estimate or calibrate demand}
\description{
Each function builds a model and fits it. The data have one row for each product in each market.

Instruments follow a \code{|}; the forms of \code{ivreg} and \code{fixest} work too. Terms that only R knows, such as
\code{relevel}, \code{cut} and your own functions, are evaluated in R. A regressor that involves price may use only
arithmetic, \code{log}, \code{exp}, \code{sqrt} and \code{poly}, because elasticities need its derivative.
Labelled columns count by their values: use \code{haven::as_factor} for their labels.

Warnings have the class \code{bundlereg_warning}, and errors \code{bundlereg_error}.
}
\usage{
logit_demand(formula, data, ..., subset = NULL)
nested_logit(formula, data, ..., subset = NULL)
gne(formula, data, ..., subset = NULL)
fil(formula, data, ..., subset = NULL)
blp(formula, data, ..., subset = NULL)
bundle_logit(formula, data, ..., subset = NULL)
ponl(formula, data, ..., subset = NULL)
zero_share_bounds(formula, data, ..., subset = NULL)
calibrate(model, formula, data, ..., subset = NULL)
micro_moment(mean, value, n, given = NULL, markets = NULL, survey = NULL,
             by_size = NULL)
baskets(purchases, ...)
}
\arguments{
  \item{formula}{Such as \code{share ~ price + x | z}, or its text.}
  \item{data}{A data frame or tibble.}
  \item{...}{The arguments of the Python class and of its \code{fit}, by name. The usual ones are the columns \code{market},
    \code{product}, \code{firm}, \code{price} and \code{size}; \code{absorb} for fixed effects; \code{nests},
    \code{proximity}, \code{random} or \code{bundles}; \code{supply} and \code{micro}; and \code{cov_type},
    \code{cluster}, \code{method}, \code{steps} and \code{fixed}. Columns may be text or a one-sided formula. For \code{calibrate}:
    \code{margins}, a matrix of \code{diversions}, \code{market_elasticity} and \code{game}.}
  \item{subset}{The rows to use, evaluated in the data as in \code{lm}. A market with none of them is left out. In any
    other market the remaining rows leave the regression, but still count in the shares.}
  \item{model}{One of the model functions.}
  \item{mean, given}{What a survey averaged, and among whom, as text or one-sided formulas.}
  \item{value, n}{The average, and the number of people asked.}
  \item{markets, survey}{The markets that it covers, and a label for its survey.}
  \item{by_size}{\code{TRUE} if markets weigh by the model's \code{size}, as in a national survey. Otherwise they count
    equally; the default then warns where that matters, and \code{FALSE} does not.}
  \item{purchases}{Receipts, with one row for each trip and product.}
}
\value{A fit, for \link{fit-methods}, \link{results} and \code{\link{counterfactual}}. \code{baskets} gives the \code{data} and \code{bundles} that \code{ponl} takes.}
\examples{
\dontrun{
sim <- simulated_data(gne)
fit <- gne(share ~ price + factor(brand) | hausman_iv, sim$data, nests = c("segment", "tier"))
summary(fit)
}
}

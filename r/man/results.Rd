\name{results}
\alias{results}
\alias{elasticities}
\alias{own_elasticities}
\alias{mean_elasticities}
\alias{diversion_ratios}
\alias{pass_through}
\alias{costs}
\alias{markups}
\alias{consumer_surplus}
\alias{mean_utility}
\alias{fixed_effects}
\alias{explain_effects}
\alias{merger_screens}
\alias{hypothetical_monopolist}
\alias{synergies}
\alias{predict_bundles}
\alias{pack_costs}
\alias{basket_elasticities}
\alias{mapping}
\alias{checks}
\alias{fit_result}
\alias{assuming}
\alias{with_errors}
\alias{with_optimal_instruments}
\alias{bootstrap_fit}
\alias{delta_method}
\alias{at}
\alias{sensitivity}
\title{Elasticities, costs and screens}
\description{
Each function calls the Python method of its name, with the same arguments.
\code{fit_result} reaches any other, such as \code{"first_stage"}, \code{"micro"} or \code{"targets"}.

\code{checks} has a row for each check that applies to the fit, with its \code{code}, its \code{status} (\code{"ok"},
\code{"warning"} or \code{"not made"}) and a \code{detail}. A warning has its code as a class and as the field \code{code},
so \code{suppressWarnings(..., classes = "weak-instruments")} silences that one alone.
}
\usage{
elasticities(fit, ...)
own_elasticities(fit, ...)
mean_elasticities(fit, ...)
diversion_ratios(fit, ...)
pass_through(fit, ...)
costs(fit, ...)
markups(fit, ...)
consumer_surplus(fit, ...)
mean_utility(fit, ...)
fixed_effects(fit, ...)
merger_screens(fit, ...)
synergies(fit, ...)
predict_bundles(fit, ...)
pack_costs(fit, ...)
basket_elasticities(fit, ...)
mapping(fit, ...)
checks(fit)
assuming(fit, ...)
with_errors(fit, ...)
with_optimal_instruments(fit, ...)
explain_effects(fit, formula, ...)
hypothetical_monopolist(fit, products, ...)
bootstrap_fit(fit, statistic, ...)
delta_method(fit, statistic)
at(fit, params)
sensitivity(fit, statistic = NULL, market_size = NULL, fixed = NULL, variants = NULL)
fit_result(fit, name, ...)
}
\arguments{
  \item{fit}{A fit.}
  \item{...}{Such as a \code{market} or \code{by} for \code{elasticities}, \code{merge} for \code{merger_screens}, \code{cov_type} and \code{cluster} for \code{with_errors}, and \code{conduct}, \code{ownership}, \code{game} or \code{costs} for \code{assuming}, which keeps what is not given, and with none of them starts again from Bertrand competition.}
  \item{formula}{The characteristics that an effect absorbed.}
  \item{products}{Labels, or a logical value for each row.}
  \item{statistic}{A function of a fit that gives numbers, or texts in the coefficients' names, such as \code{"-x / price"}.}
  \item{market_size, fixed, variants}{What to vary: factors of the market size, a list of values by coefficient, and a named list of lists of arguments.}
  \item{params}{Other values of some coefficients, by name.}
  \item{name}{A member of the Python result.}
}
\value{A named vector, a matrix or a data frame. \code{assuming}, \code{at}, \code{with_errors} and \code{with_optimal_instruments} give a fit.}
\examples{
\dontrun{
sim <- simulated_data(gne)
fit <- gne(share ~ price + factor(brand) | hausman_iv, sim$data, nests = c("segment", "tier"))
elasticities(fit, by = "firm")
}
}

\name{counterfactual}
\alias{counterfactual}
\alias{total}
\alias{effects_by}
\title{Mergers, taxes, entry and exit}
\description{
Recovers costs, changes the markets, and solves for new prices.
}
\usage{
counterfactual(fit, ...)
total(x, amount, by = NULL)
effects_by(x, by)
}
\arguments{
  \item{fit}{A fit.}
  \item{...}{\code{merge}, \code{firm}, \code{efficiency}, \code{cost}, \code{tax}, \code{tax_rate}, \code{price}, \code{remove},
    \code{data}, \code{pricing}, \code{markets}, \code{reps} and the other arguments of the Python method. A value by product is
    a column's name, one value for each row, or a vector named by rows, firms or products. In \code{firm}, \code{cost} and
    \code{price}, \code{NA} leaves a row as it is.}
  \item{x}{A counterfactual.}
  \item{amount}{Something that each unit carries, such as sugar.}
  \item{by}{Columns that divide the result.}
}
\value{A list with the data frames \code{products}, \code{markets}, \code{firms}, \code{effects}, \code{bundles} and \code{groups}. \code{after} has functions for the new elasticities and markups.}
\examples{
\dontrun{
sim <- simulated_data(gne)
fit <- gne(share ~ price + factor(brand) | hausman_iv, sim$data, nests = c("segment", "tier"))
counterfactual(fit, merge = c("A", "B"))
}
}

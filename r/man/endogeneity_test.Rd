\name{endogeneity_test}
\alias{endogeneity_test}
\alias{instrument_test}
\title{Tests of price and of instruments}
\description{
\code{endogeneity_test} is the control-function test that all price terms are exogenous. Nest shares keep their instruments.
\code{instrument_test} is the C test that some instruments are valid, given that the rest are.
Both use the fit's clusters, weights and effects.
}
\usage{
endogeneity_test(fit)
instrument_test(fit, terms)
}
\arguments{
  \item{fit}{A fit of any model but the bounds.}
  \item{terms}{Terms of the fit's formula, as text or as a one-sided formula such as \code{~ z + blp(x)}.}
}
\value{An object of class \code{htest}.}
\examples{
\dontrun{
fit <- logit_demand(share ~ price | z0 + z1 + z2, bundlereg_data("nevo"), absorb = "product")
endogeneity_test(fit)
instrument_test(fit, ~ z2)
}
}

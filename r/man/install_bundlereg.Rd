\name{install_bundlereg}
\alias{install_bundlereg}
\alias{bundlereg_data}
\alias{simulated_data}
\alias{save_fit}
\alias{load_fit}
\title{Installation, data and stored fits}
\description{
\code{install_bundlereg} puts the Python side in the virtual environment \code{r-bundlereg}. To use another Python, set
\code{RETICULATE_PYTHON}.

\code{save_fit} writes a file that every later release opens, in R or Python. \code{saveRDS} keeps the same contents, and also
the terms that R evaluated, which \code{predict} needs for new data. Load only files that you trust.
}
\usage{
install_bundlereg(source = ".", python = NULL)
bundlereg_data(name = NULL)
simulated_data(name, seed = 0)
save_fit(fit, path)
load_fit(path)
}
\arguments{
  \item{source}{The folder of the repository, a wheel, or an address that pip takes.}
  \item{python}{The Python to build on; by default \code{python3}.}
  \item{name}{A data set, or \code{NULL} to list them. For \code{simulated_data}, a model function.}
  \item{seed}{The seed of the shocks.}
  \item{fit}{A fit.}
  \item{path}{A file.}
}
\value{\code{simulated_data} gives the \code{data}, the model's other \code{arguments}, and the true \code{params}.}

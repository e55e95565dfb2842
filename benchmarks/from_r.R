# Run by from_r.py, with a library that holds the package, and this folder. Each line that it prints has the number of
# exogenous regressors, and the processor time of a fit from R and of the same fit in Python.

given <- commandArgs(trailingOnly = TRUE)
library(bundlereg, lib.loc = given[1])
tables <- reticulate::import_from_path("from_r", given[2], convert = FALSE)
package <- reticulate::import("bundlereg", convert = FALSE)
ROUNDS <- 4

seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self")])

for (regressors in c(11L, 2L)) {
  frame <- tables$table(regressors)
  data <- as.data.frame(lapply(reticulate::py_to_r(frame$to_dict("list")), unlist))
  text <- paste("share ~", paste0("x", seq_len(regressors) - 1, collapse = " + "), "| market + product | price ~ z")
  # The two sides take turns, so that a slow spell of the machine hits them alike.
  in_r <- in_python <- Inf
  for (round in seq_len(ROUNDS)) {
    in_r <- min(in_r, seconds(fit <- suppressWarnings(logit_demand(as.formula(text), data))))
    in_python <- min(in_python, seconds(res <- package$Logit(text, frame)$fit()))
  }
  stopifnot(all.equal(unname(coef(fit)), unlist(reticulate::py_to_r(res$params$tolist()))))
  cat(regressors, in_r, in_python, "\n")
}

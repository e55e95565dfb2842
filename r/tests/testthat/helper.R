quietly <- function(code) suppressWarnings(code, "bundlereg_warning")

# Numbers from Python code that builds its own data, so that none of the package's conversions is involved.
in_python <- function(...) {
  bundlereg_data()
  code <- c("import warnings, numpy as np, pandas as pd, bundlereg as br", "warnings.simplefilter('ignore')", ...)
  reticulate::py_run_string(paste(c(code, "found = [float(v) for v in found]"), collapse = "\n"))
  found <- unlist(reticulate::py$found)
  replace(found, is.nan(found), NA)
}

cars <- bundlereg_data("automobiles")
car_formula <- share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)
car_fit <- quietly(gne(car_formula, cars, market = "year", nests = c("region", "size_class")))
sim <- simulated_data(logit_demand)$data[1:600, ]

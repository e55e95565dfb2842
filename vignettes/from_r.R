# bundlereg from R
#
# Fits a demand model to an R data frame, simulates a merger, and brings the results back as R data frames.
#
#     RETICULATE_PYTHON=/path/to/python Rscript vignettes/from_r.R
#
# You need the R package reticulate, and a Python that has bundlereg installed and was built with a shared library
# (`--enable-shared`). Formulas keep their R spellings: see docs/formulas.md and docs/translation.md.
#
# reticulate's own conversion of pandas frames depends on the versions of reticulate, numpy and pandas. Version 1.28,
# which Debian 12 ships, converts neither numpy 2 arrays nor pandas 3 frames to R. So this script imports with
# `convert = FALSE` and moves frames with the two functions below, which you can copy. It was run with R 4.2.2,
# reticulate 1.28, numpy 2.4 and pandas 3.1.

library(reticulate)
br <- import("bundlereg", convert = FALSE)

# A pandas frame or series as an R data frame. A named index becomes columns, and missing values become NA.
to_r <- function(frame) {
  if (py_has_attr(frame, "to_frame")) frame <- frame$to_frame()
  index_names <- py_to_r(import_builtins(convert = FALSE)$list(frame$index$names))
  frame <- frame$reset_index(drop = is.null(unlist(index_names)))
  columns <- py_to_r(frame$astype("object")$where(frame$notna(), NULL)$to_dict("list"))
  as_vector <- function(column) unlist(lapply(column, function(value) if (is.null(value)) NA else value))
  data.frame(lapply(columns, as_vector), check.names = FALSE)
}

# An R data frame as a pandas one. Factors keep their levels. Left alone, reticulate 1.28 silently turns a missing
# integer into -2147483648, a missing logical into TRUE and a missing string into "NA".
to_python <- function(frame) {
  gaps <- vapply(frame, anyNA, TRUE)
  frame[gaps] <- lapply(frame[gaps], function(column) {
    if (is.character(column)) factor(column) else if (is.factor(column)) column else as.numeric(column)
  })
  r_to_py(frame)
}

gappy <- data.frame(count = c(1L, NA), flag = c(FALSE, NA), label = c("a", NA), level = factor(c("b", NA)))
stopifnot(identical(is.na(to_r(to_python(gappy))), is.na(gappy)))

# ---- An R data frame, with factors ----
# US car models from 1971 to 1990 (Berry, Levinsohn and Pakes 1995). As in R, a factor's first level is the base.

cars <- to_r(br$datasets$load("automobiles"))
cars$firm <- factor(cars$firm)
cars$region <- factor(cars$region, levels = c("US", "JP", "EU"))
cars$size_class <- factor(cars$size_class, levels = c("small", "medium", "large"))
str(cars)

# ---- Fit ----
# Pass the formula as text. A character vector becomes a Python list. Write counts as integers, as in `reps = 20L`.

formula <- share ~ price + hpwt + factor(air) + mpd + space + region | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)
model <- br$GNE(deparse1(formula), to_python(cars), market = "year", nests = c("region", "size_class"))
res <- model$fit()
print(res)

coefficients <- to_r(res$tidy())
fit <- to_r(res$glance())
print(coefficients, digits = 3)
stopifnot(
  is.data.frame(coefficients),
  identical(names(coefficients), c("term", "estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")),
  is.character(coefficients$term),
  is.double(coefficients$estimate),
  identical(grep("^region", coefficients$term, value = TRUE), c("region[T.JP]", "region[T.EU]")),
  coefficients$estimate[coefficients$term == "price"] < 0,
  is.data.frame(fit),
  fit$nobs == nrow(cars)
)

# ---- A merger ----
# This shows the interface and is no study of the merger: see the overidentification test above, and the notes below.

merger <- res$counterfactual(merge = c("Chrysler", "Ford"), efficiency = 0.05, markets = 1989:1990)
print(merger)

products <- to_r(merger$products)
markets <- to_r(merger$markets)
firms <- to_r(merger$firms)
effects <- to_r(merger$effects)
stopifnot(
  vapply(list(products, markets, firms, effects), is.data.frame, TRUE),
  identical(products$price, cars$price[cars$year >= 1989]),
  is.double(products$price_new),
  !"Ford" %in% products$firm_new,
  identical(markets$year, 1989:1990),
  identical(markets$converged, c(TRUE, TRUE)),
  is.character(firms$firm)
)

# From here on it is plain R.
products$percent <- 100 * (products$price_new / products$price - 1)
by_firm <- aggregate(percent ~ firm, products, mean)
print(head(by_firm[order(-abs(by_firm$percent)), ]), digits = 3, row.names = FALSE)
print(markets[c("year", "consumer_surplus", "consumer_surplus_new", "hhi", "hhi_new")], digits = 4)

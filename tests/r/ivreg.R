# Writes ivreg.csv, the estimates that test_ivreg.py compares with. Needs AER and sandwich. From the repository's root:
#
#     Rscript tests/r/ivreg.R

suppressPackageStartupMessages({
  library(AER)
  library(sandwich)
})

cars <- read.csv("bundlereg/datasets/files/automobiles.csv.gz")
total <- function(x, ...) ave(x, ..., FUN = sum)
cars <- within(cars, {
  fuel.economy <- mpg
  rival_hpwt <- total(hpwt, year) - total(hpwt, year, firm)
  rival_space <- total(space, year) - total(space, year, firm)
  own_hpwt <- total(hpwt, year, firm) - hpwt
  nest_space <- total(space, year, size_class) - space
  log_odds <- log(share / (1 - total(share, year)))
  log_within <- log(share / total(share, year, size_class))
})

right_sides <- c(
  plain = "price + hpwt + space | rival_hpwt + own_hpwt + hpwt + space",
  factor = "price + factor(region) + factor(air) | rival_hpwt + own_hpwt + factor(region) + factor(air)",
  square = "price + hpwt + I(hpwt^2) | rival_hpwt + own_hpwt + hpwt + I(hpwt^2)",
  log = "log(price) + log(space) | log(rival_space) + own_hpwt + log(space)",
  interactions = "price + hpwt * space + mpd:region | rival_hpwt + own_hpwt + hpwt * space + mpd:region",
  price_interaction = "price + price:air + air | rival_hpwt + own_hpwt + own_hpwt:air + air",
  crossing = "price + (hpwt + space + mpd)^2 | rival_hpwt + own_hpwt + (hpwt + space + mpd)^2",
  no_intercept = "0 + price + hpwt + space | 0 + rival_hpwt + own_hpwt + hpwt + space",
  all_levels = "price + factor(region) - 1 | rival_hpwt + own_hpwt + factor(region) - 1",
  dotted_name = "price + fuel.economy + log(fuel.economy) | rival_hpwt + own_hpwt + fuel.economy + log(fuel.economy)",
  dot = "price + hpwt + space | . - price + rival_hpwt + own_hpwt",
  two_endogenous = "price + mpd + space | rival_hpwt + own_hpwt + rival_space + space",
  nested = "price + hpwt + space | rival_hpwt + own_hpwt + nest_space + hpwt + space"
)

estimates <- function(case) {
  share_term <- if (case == "nested") "log_within +" else ""
  fit <- ivreg(as.formula(paste("log_odds ~", share_term, right_sides[[case]])), data = cars)
  covariances <- list(
    classical = vcov(fit),
    HC0 = vcovHC(fit, type = "HC0"),
    HC1 = vcovHC(fit, type = "HC1"),
    one_way = vcovCL(fit, cluster = cars["firm"], type = "HC1"),
    two_way = vcovCL(fit, cluster = cars[c("firm", "year")], type = "HC1")
  )
  numbers <- c(list(estimate = coef(fit)), lapply(covariances, function(v) sqrt(diag(v))))
  data.frame(
    case,
    right_side = right_sides[[case]],
    term = names(coef(fit)),
    lapply(numbers, sprintf, fmt = "%.15g"),
    two_way_is_positive = min(eigen(covariances$two_way, symmetric = TRUE)$values) > 0
  )
}

table <- do.call(rbind, lapply(names(right_sides), estimates))
output <- file("tests/r/ivreg.csv", "w")
versions <- sapply(c("AER", "sandwich"), function(name) paste(name, packageDescription(name)$Version))
writeLines(paste0("# Written by ivreg.R with R ", getRversion(), ", ", paste(versions, collapse = ", ")), output)
write.csv(table, output, row.names = FALSE, quote = 2:3)
close(output)

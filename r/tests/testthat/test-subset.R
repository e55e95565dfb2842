test_that("subset is evaluated in the data, as in lm", {
  cars$y <- log(cars$share / (1 - ave(cars$share, cars$year, FUN = sum)))
  cars$mpd[5:9] <- NA
  first <- 1980
  expected <- lm(y ~ price + hpwt, cars, subset = year >= first & mpd > 2)
  rows <- which(cars$year >= first & cars$mpd > 2)
  fit <- function(...) quietly(logit_demand(share ~ price + hpwt, cars, market = "year", cov_type = "nonrobust", ...))
  fits <- list(
    fit(subset = year >= first & mpd > 2), fit(subset = rows), fit(subset = -setdiff(seq_len(nrow(cars)), rows)),
    fit(subset = row.names(cars)[rows]), fit(subset = ~ year >= first & mpd > 2), fit(subset = "year >= 1980 & mpd > 2")
  )
  for (found in fits) {
    expect_equal(unname(coef(found)), unname(coef(expected)))
    expect_equal(unname(vcov(found)), unname(vcov(expected)))
    expect_equal(nobs(found), nobs(expected))
  }
  expect_error(fit(subset = air), "true or false", class = "bundlereg_error")
  expect_error(fit(subset = c(TRUE, FALSE)), "true or false", class = "bundlereg_error")
  expect_error(fit(subset = yaer > 1980), "yaer", class = "bundlereg_error")
})

test_that("a fit of a subset is updated, stored, and given values for all rows", {
  fit <- quietly(update(car_fit, subset = year >= 1980))
  cut <- quietly(update(car_fit, data = cars[cars$year >= 1980, ]))
  expect_equal(coef(fit), coef(cut))
  again <- unserialize(serialize(fit, NULL))
  expect_equal(unname(is.na(quietly(own_elasticities(again)))), cars$year < 1980)
  expect_equal(vcov(quietly(with_errors(again, cluster = cars$firm))), vcov(quietly(with_errors(cut, cluster = ~firm))))
})

test_that("weights are evaluated in the data, and may still be a column's name", {
  sim$y <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
  sim$people <- 1 + sim$period
  sim$w <- sim$hausman_iv^2
  expected <- unname(coef(lm(y ~ price, sim, weights = people)))
  fit <- function(...) quietly(logit_demand(share ~ price, sim, ...))
  formula <- share ~ price
  by_name <- function(w) quietly(logit_demand(formula, sim, weights = w))
  by_value <- function(weights) quietly(logit_demand(formula, sim, weights = weights))
  fits <- list(
    fit(weights = people), fit(weights = "people"), fit(weights = ~people), fit(weights = 1 + period),
    fit(weights = ~ I(1 + period)), fit(weights = sim$people), by_name("people"), by_name(~people),
    by_value(sim$people), do.call(fit, list(weights = sim$people))
  )
  for (found in fits) expect_equal(unname(coef(unserialize(serialize(found, NULL)))), expected)
  expect_null(weights(by_name(NULL)))
  expect_error(fit(weights = 1:3), "each of the 600 rows", class = "bundlereg_error")
  expect_error(fit(weights = peeple), "peeple", class = "bundlereg_error")
})

test_that("na.action is lm's", {
  sim$y <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
  sim$hausman_iv[c(3, 500)] <- NA
  fit <- function(...) quietly(logit_demand(share ~ price + hausman_iv, sim, subset = market > 0, ...))
  for (action in list(na.omit, na.exclude, "na.exclude")) {
    expected <- lm(y ~ price + hausman_iv, sim, subset = market > 0, na.action = action)
    found <- fit(na.action = action)
    expect_equal(residuals(found), residuals(expected))
    expect_equal(fitted(assuming(found, conduct = 0.1)), fitted(expected))
    expect_equal(unname(sandwich::vcovHC(found)), unname(sandwich::vcovHC(expected)))
  }
  expect_error(fit(na.action = na.fail), "missing", class = "bundlereg_error")
  expect_error(fit(na.action = na.pass), "na.omit", class = "bundlereg_error")
  expect_error(fit(na.action = na.omit, missing = "raise"), "disagree")
})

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

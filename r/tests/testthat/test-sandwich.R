# The nested logit on the cars, with the columns that `ivreg` needs to fit the same regression.
cars$y <- log(cars$share / (1 - ave(cars$share, cars$year, FUN = sum)))
cars$within <- log(cars$share / ave(cars$share, cars$year, cars$region, FUN = sum))
cars$rivals <- ave(cars$hpwt, cars$year, cars$region, FUN = sum) - cars$hpwt
cars$own <- ave(cars$space, cars$year, cars$firm, FUN = sum) - cars$space
cars$count <- ave(cars$space, cars$year, cars$region, FUN = length)
cars$w <- 1 + cars$mpd^2
nested <- function(formula = share ~ price + hpwt + air | rivals + own + count, data = cars, ...) {
  quietly(gne(formula, data, market = "year", nests = "region", ...))
}
same <- function(found, expected, ...) expect_equal(unname(found), unname(expected), ...)

test_that("estimates and sandwich's errors are ivreg's, with weights, clusters, gaps and a subset of markets", {
  cars$air[c(900, 1500)] <- NA
  ours <- quietly(gne(share ~ price + hpwt + air | rivals + own + count, cars, market = "year", nests = "region",
                      weights = w * 2, subset = year >= 1978))
  theirs <- AER::ivreg(y ~ price + hpwt + air + within | hpwt + air + rivals + own + count, data = cars,
                       weights = w * 2, subset = year >= 1978)
  same(coef(ours), coef(theirs))
  expect_equal(residuals(ours), residuals(theirs))
  same(weights(ours), weights(theirs))
  expect_equal(na.action(ours), na.action(theirs))
  for (part in c("projected", "regressors")) same(c(model.matrix(ours, part)), c(model.matrix(theirs, part)))
  same(c(model.matrix(ours, "instruments")), c(model.matrix(theirs, "instruments")))
  firms <- cars$firm[cars$year >= 1978]
  kinds <- list(
    sandwich::estfun, sandwich::bread, sandwich::sandwich,
    function(fit) sandwich::vcovHC(fit, "HC0"),
    function(fit) sandwich::vcovHC(fit, "HC1"),
    function(fit) sandwich::vcovCL(fit, cluster = ~firm),
    function(fit) sandwich::vcovCL(fit, cluster = firms, type = "HC1"),
    function(fit) sandwich::vcovCL(fit, cluster = ~ firm + year, type = "HC1"),
    function(fit) sandwich::NeweyWest(fit, lag = 2, prewhite = FALSE)
  )
  for (kind in kinds) same(kind(ours), kind(theirs))
  same(sandwich::vcovHC(ours, "const"), vcov(theirs))
  same(quietly(vcov(ours, cluster = ~firm)), sandwich::vcovCL(theirs, cluster = ~firm, type = "HC1"))
})

test_that("hat values are ivreg's, and with weights and an absorbed effect they are lm's", {
  early <- cars[cars$year < 1976, ]
  theirs <- AER::ivreg(y ~ price + hpwt + air + within | hpwt + air + rivals + own + count, data = early)
  same(sandwich::vcovHC(nested(data = early)), sandwich::vcovHC(theirs))
  ours <- quietly(logit_demand(share ~ price + hpwt, cars, market = "year", absorb = "region", weights = w))
  theirs <- lm(y ~ price + hpwt + region, cars, weights = w)
  expect_equal(hatvalues(ours), hatvalues(theirs))
  for (type in c("const", "HC0", "HC1", "HC2", "HC3")) {
    expected <- if (type == "const") vcov(theirs) else sandwich::vcovHC(theirs, type)
    expect_equal(sandwich::vcovHC(ours, type), expected[2:3, 2:3], label = type)
  }
  both <- quietly(update(ours, absorb = ~ region + year))
  expect_error(sandwich::vcovHC(both), "type = 'HC1'", class = "bundlereg_error")
  expect_equal(sandwich::vcovHC(both, "HC1"), sandwich::vcovHC(update(theirs, . ~ . + factor(year)), "HC1")[2:3, 2:3])
})

test_that("a parameter that is held has no column, and no test", {
  ours <- nested(fixed = c("mu[region]" = 0.4))
  theirs <- AER::ivreg(I(y - 0.4 * within) ~ price + hpwt + air | hpwt + air + rivals + own + count, data = cars)
  clustered <- function(fit) sandwich::vcovCL(fit, ~firm, type = "HC1")
  same(clustered(ours), clustered(theirs))
  same(sandwich::vcovHC(ours, "HC1"), sandwich::vcovHC(theirs, "HC1"))
  table <- lmtest::coeftest(ours, clustered)
  same(table[, 2], c(sqrt(diag(clustered(theirs))), 0))
  expect_true(is.na(table["mu[region]", 4]))
  test <- function(fit) car::linearHypothesis(fit, "price = -0.1", vcov. = clustered(fit))$Chisq[2]
  expect_equal(test(ours), test(theirs))
})

test_that("sandwich gives each estimator's own clustered errors", {
  agrees <- function(fit, cluster = ~market) {
    found <- sandwich::vcovCL(fit, cluster, cadjust = FALSE)
    expected <- quietly(vcov(fit, cluster = cluster, small_sample = FALSE))
    free <- diag(expected) > 0
    expect_equal(found, expected[free, free, drop = FALSE], tolerance = 1e-6, label = glance(fit)$method)
  }
  agrees(nested(steps = 2, cluster = ~year, weights = w, absorb = ~region), ~firm)
  agrees(nested(method = "liml"), ~firm)
  agrees(quietly(with_optimal_instruments(nested())), ~firm)
  agrees(quietly(logit_demand(share ~ price | hausman_iv, sim, supply = cost ~ hausman_iv, absorb = ~brand)))
  for (model in list(fil, blp, bundle_logit, ponl)) {
    made <- simulated_data(model)
    fit <- quietly(do.call(model, c(list(share ~ price + factor(brand) | hausman_iv, made$data), made$arguments)))
    agrees(unserialize(serialize(fit, NULL)))
    expect_equal(sum(hatvalues(fit)), length(coef(fit)))
  }
  tuna <- bundlereg_data("tuna")
  agrees(quietly(logit_demand(share ~ log(price), tuna, size = "trips", zeros = "counts", absorb = "product")))
})

test_that("what is no sum over rows is refused", {
  refused <- function(fit, why) expect_error(sandwich::vcovCL(fit), why, class = "bundlereg_error")
  survey <- list(micro_moment(~price, 2.5, 100, ~buys))
  refused(quietly(logit_demand(share ~ price | hausman_iv, sim, micro = survey)), "survey")
  refused(quietly(zero_share_bounds(share ~ log(price), bundlereg_data("tuna"), size = "trips", cov_type = NULL)),
          "inequalities")
  refused(calibrate(logit_demand, share ~ price, data.frame(firm = 1:2, price = 1, share = 0.2), margins = c(0.5, NA)),
          "calibration")
  refused(at(car_fit, c(price = -1)), "not the estimate")
})

test_that("a formula of clusters finds the rows of the regression, whatever became of the data", {
  table <- transform(cars, share = replace(share, 3, 0))
  fit <- quietly(gne(car_formula, table, market = "year", nests = "region", zeros = "drop", subset = "year < 1985"))
  expected <- quietly(vcov(fit, cluster = ~firm))
  clustered <- function(fit, cluster) sandwich::vcovCL(fit, cluster, type = "HC1")
  expect_equal(clustered(fit, ~firm), expected)
  expect_identical(formula(fit), car_formula)
  fit <- quietly(update(fit, share ~ price + region | blp(hpwt, air)))
  expected <- quietly(vcov(fit, cluster = ~firm))
  save_fit(fit, path <- tempfile())
  expect_equal(clustered(load_fit(path), ~ factor(firm)), expected)

  own <- cars
  fit <- quietly(logit_demand(share ~ price | rivals, own, market = "year"))
  expected <- quietly(vcov(fit, cluster = ~firm))
  own$maker <- own$firm
  expect_equal(clustered(fit, ~maker), expected)
  own <- own[order(own$price), ]
  expect_equal(clustered(fit, ~firm), expected)
  expect_error(clustered(fit, ~maker), "maker")
})

test_that("terms, model.frame and augment are lm's", {
  cars$hpwt[5] <- NA
  ours <- quietly(logit_demand(share ~ price + log(hpwt) + region, cars, market = "year", weights = w,
                               subset = year < 1980))
  theirs <- lm(share ~ price + log(hpwt) + region, cars, weights = w, subset = year < 1980)
  expect_equal(model.frame(ours), model.frame(theirs), ignore_attr = "terms")
  labels <- function(formula) attr(terms(nested(formula)), "term.labels")
  expect_equal(labels(share ~ price + air | blp(air, mpd)), c("price", "air"))
  expect_equal(labels(share ~ air | year | price ~ blp(air, mpd)), c("air", "price"))
  expect_equal(labels("share ~ price + C(air) | blp(air, mpd)"), c("price", "factor(air)"))
  rows <- broom::augment(ours)
  expect_named(rows, c(names(cars), ".fitted", ".resid"))
  expect_equal(row.names(rows), row.names(model.frame(theirs)))
  expect_equal(rows$.fitted + rows$.resid, rows$y)
  expect_equal(augment(ours, newdata = cars[cars$year == 1975, ])$.share, cars$share[cars$year == 1975])
  expect_error(augment(ours, cars[rev(seq_len(nrow(cars))), ]), "newdata")
})

test_that("sandwich's bootstrap is refused with a remedy that works", {
  fit <- nested()
  expect_error(sandwich::vcovBS(fit, cluster = ~firm), "cov_type = \"bootstrap\"", class = "bundlereg_error")
  expect_equal(dim(quietly(vcov(fit, cov_type = "bootstrap", cluster = ~firm, reps = 20))), dim(vcov(fit)))
})

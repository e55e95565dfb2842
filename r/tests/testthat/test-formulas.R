slope <- function(formula, data = sim, ...) coef(quietly(logit_demand(formula, data, ...)))[["price"]]

test_that("the dialects agree", {
  expected <- slope(share ~ price + factor(brand) | hausman_iv)
  expect_equal(slope(share ~ price + factor(brand) | hausman_iv + factor(brand)), expected)
  expect_equal(slope(share ~ 1 | brand | price ~ hausman_iv), expected)
  expect_equal(slope(share ~ price | hausman_iv, absorb = ~brand), expected)
  expect_equal(slope("share ~ 1 + C(brand) + [price ~ hausman_iv]"), expected)
})

test_that("terms that only R knows give lm's coefficients", {
  half <- function(x) x / 2
  k <- 3
  sim$odds <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
  for (more in c("relevel(factor(brand), 'B_kids')", "cut(hausman_iv, 3)", "I(firm %in% c('A', 'C'))", "half(period)",
                 "interaction(firm, segment)", "I(period^k)", "splines::ns(hausman_iv, 2)", "price:half(period)")) {
    fit <- quietly(logit_demand(as.formula(paste("share ~ price +", more)), sim))
    expect_equal(sort(unname(coef(fit))), sort(unname(coef(lm(as.formula(paste("odds ~ price +", more)), sim)))), label = more)
  }
})

test_that("a term in price keeps its derivative, or is refused", {
  half <- function(x) x / 2
  fit <- quietly(logit_demand(share ~ I(price * half(period + 1)), sim))
  expect_equal(unname(own_elasticities(fit)), coef(fit)[[2]] * half(sim$period + 1) * sim$price * (1 - sim$share))
  expect_error(logit_demand(share ~ half(price), sim), "without its derivative", class = "FormulaError")
  expect_error(logit_demand(share ~ 1 | half(price) ~ hausman_iv, sim), "without its derivative")
  expect_true(is.finite(slope(share ~ price | ave(price, period, firm))))
})

test_that("new data is evaluated again, unless a term depends on other rows", {
  half <- function(x) x / 2
  fit <- quietly(logit_demand(share ~ price + half(hausman_iv), sim))
  twin <- quietly(logit_demand(share ~ price + hausman_iv, sim))
  moved <- transform(sim[1:12, ], hausman_iv = hausman_iv + 1:12 / 10)
  expect_equal(predict(fit, moved), predict(twin, moved))
  centred <- quietly(logit_demand(share ~ price + I(hausman_iv - mean(hausman_iv)), sim))
  expect_error(predict(centred, moved), "depends on other rows")
})

test_that("a median that parts of the data share by chance is still refused on new data", {
  sim$width <- rep(c(1, 2, 2, 2, 3), length.out = nrow(sim))
  fit <- quietly(logit_demand(share ~ price + I(width > median(width)), sim))
  expect_true(fit$terms[[1]]$by_row)
  expect_error(predict(fit, transform(sim[1:12, ], width = width + 1)), "depends on other rows")
  expect_equal(unname(predict(fit, sim[1:12, ])), sim$share[1:12])
})

test_that("an offset is refused, with advice that gives lm's fit", {
  expect_error(logit_demand(share ~ price + offset(period), sim), "fixed = c(period = 1)", fixed = TRUE)
  expect_error(logit_demand(share ~ price + stats::offset(log(price)), sim), "not supported", class = "FormulaError")
  sim$odds <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
  expected <- coef(lm(odds ~ price + offset(period), sim))[["price"]]
  expect_equal(slope(share ~ price + period, fixed = c(period = 1)), expected)
})

test_that("the median width of Europe's cars is refused in one market", {
  path <- file.path(Sys.getenv("BUNDLEREG_REFERENCE_DATA"), "european_cars.csv.gz")
  skip_if_not(file.exists(path))
  europe <- transform(subset(utils::read.csv(path), year >= 1990), share = qu / (pop / 4))
  fit <- quietly(logit_demand(share ~ price + I(width > median(width)), europe, market = c("country", "year")))
  expect_error(predict(fit, subset(europe, country == 1 & year == 1990)), "depends on other rows")
})

# R must find the columns that play a role as Python does: by an argument, or by the role's name in any case.
three <- data.frame(market = 1, brand = c("a", "b", "c"), firm = 1:3, price = 1, share = c(0.1, 0.2, 0.4))

test_that("values are matched by product, whatever its column is called", {
  margins <- c(c = 0.5, a = NA, b = NA)
  slope <- function(data, ...) coef(calibrate(logit_demand, share ~ price, data, margins = margins, ...))[["price"]]
  expect_equal(slope(three, product = ~brand), -1 / (0.5 * (1 - 0.4)))
  expect_equal(slope(transform(three, PRODUCT = brand)), -1 / (0.5 * (1 - 0.4)))
  prices <- function(cost) {
    simulate_shares(logit_demand, share ~ price, three, c(Intercept = 1, price = -2), cost = cost, product = "brand")
  }
  expect_equal(prices(c(c = 3, a = 1, b = 2)), prices(1:3))
})

test_that("R evaluates no term in a price that is spelt in another case", {
  names(sim)[names(sim) == "price"] <- "Price"
  square <- function(x) x^2
  expect_error(logit_demand(share ~ Price + square(Price), sim), "involves price", class = "FormulaError")
})

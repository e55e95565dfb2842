test_that("floors and caps give the prices of direct maximisation", {
  shelf <- data.frame(market = 1, firm = c("A", "B", "C", "C"), price = c(10, 9, 11, 8), share = c(.2, .15, .1, .25))
  fit <- logit_demand(share ~ price, shelf, fixed = c(price = -0.5), cov_type = NULL)
  capped <- counterfactual(fit, merge = c("A", "B"), price_cap = 1.05 * shelf$price)
  expect_equal(capped$products$price_new, c(10.380520, 9.45, 11.075234, 8.075234), tolerance = 1e-6)
  expect_equal(counterfactual(fit, price_floor = c(B = 9.5))$products$price_new[2], 9.5)
  expect_error(counterfactual(fit, price_floor = 10, price_cap = 9), "is above")
})

test_that("a merger shows where it hurts", {
  data <- simulated_data(logit_demand)$data[1:600, ]
  fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data)
  merger <- counterfactual(fit, merge = c("A", "B"), draws = "delta")
  rises <- with(merger$products, 100 * (price_new / price - 1))
  expect_equal(distribution(merger)$max[1], max(rises))
  losses <- with(merger$markets, consumer_surplus_new - consumer_surplus)
  expect_equal(worst(merger, n = 2)$consumer_surplus_change, sort(losses)[1:2])
  expect_equal(total(merger, 1, overall = TRUE)$total_new, sum(merger$products$quantity_new))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(merger, kind = "distribution"), merger)
})

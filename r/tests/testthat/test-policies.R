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

shelves <- data.frame(
  `shop no` = rep(c(2, 5), each = 6), week = as.Date("2021-01-04") + rep(c(0, 7), each = 3), item = c("a", "b", "c"),
  `parent firm` = c("A", "A", "B"), `unit price` = c(2, 3, 2.5), share = c(.3, .2, .1), check.names = FALSE
)
shelf_fit <- function(...) {
  logit_demand(share ~ `unit price`, shelves, market = ~ `shop no` + week, product = ~ item, firm = ~ `parent firm`,
               price = ~ `unit price`, fixed = c(`unit price` = -2), cov_type = NULL, ...)
}

test_that("a policy's formulas are evaluated in the data", {
  fit <- shelf_fit()
  duty <- 0.2
  expected <- counterfactual(fit, tax = duty * (shelves$item == "a"), remove = shelves$item == "b",
                             markets = shelves$week > "2021-01-04")$products
  path <- withr::local_tempfile()
  save_fit(fit, path)
  for (one in list(fit, load_fit(path))) {
    found <- counterfactual(one, tax = ~ duty * (item == "a"), remove = ~ item == "b", markets = ~ week > "2021-01-04")
    expect_equal(found$products, expected)
  }
  new <- shelves[c(3, 1), ]
  found <- counterfactual(fit, data = new, tax = ~ duty * (item == "a"))
  expect_equal(found$effects, counterfactual(fit, data = new, tax = c(0, duty))$effects)
  expect_equal(counterfactual(fit, remove = "b")$products$share_new == 0, shelves$item == "b")
  expect_error(counterfactual(fit, tax = 0.1, markets = ~ share), "must be true or false")
  expect_error(counterfactual(fit, tax = ~ 2 * suger), "Cannot evaluate", class = "bundlereg_error")
})

test_that("a market of two columns is named as R users name it", {
  day <- as.Date("2021-01-11")
  for (fit in list(shelf_fit(), shelf_fit(subset = week > "2021-01-04"))) {
    ways <- list(list(5, day), c(5, "2021-01-11"), list(week = day, `shop no` = 5), shelves[12, ],
                 ~ `shop no` == 5 & week == day, c(`shop no` = 5, week = "2021-01-11"))
    for (market in ways) {
      expect_equal(unname(as.list(counterfactual(fit, tax = 0.1, markets = market)$markets[1:2])), list(5, day))
      expect_equal(unname(diag(elasticities(fit, market = market))), -2 * c(2, 3, 2.5) * (1 - c(.3, .2, .1)))
    }
  }
  expect_error(elasticities(fit, market = 5), "c('shop no' = 2, 'week' = '2021-01-11')", fixed = TRUE)
})

test_that("`only` may name some products and leave out the rest", {
  known <- c(Intercept = 2, price = -2, `synergy[Intercept]` = 1)
  shelf <- data.frame(market = 1, product = c("a", "b", "c"), firm = "A", price = 2, share = c(.3, .2, .1))
  fit <- bundle_logit(share ~ price, shelf, bundles = "distinct", fixed = known, cov_type = NULL)
  bundled <- function(only) counterfactual(fit, pricing = "bundles", only = only)$bundles
  expect_equal(bundled(c(a = TRUE, b = TRUE)), bundled(c(TRUE, TRUE, FALSE)))
})

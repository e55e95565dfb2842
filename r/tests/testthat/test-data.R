test_that("on_shelf keeps short runs, with dates or an ordered factor, and says so", {
  sales <- data.frame(store = "a", upc = "x", week = as.Date("2020-01-06") + 7 * 0:6,
                      units = c(0, 2, 0, 3, 0, 0, 1), price = c(0, 1.5, 0, 2.5, 0, 0, 3))
  shelf <- function(data, ...) on_shelf(data, outlet = "store", period = "week", product = "upc", quantity = "units", fill = "price", ...)
  expect_message(kept <- shelf(sales, gap = 1), "Kept 4 of 7 rows")
  expect_equal(kept$price, c(1.5, 1.5, 2.5, 3))
  expect_equal(kept$week, sales$week[c(2, 3, 4, 7)])
  expect_equal(row.names(kept), c("2", "3", "4", "7"))
  expect_equal(kept$price_imputed, c(FALSE, TRUE, FALSE, FALSE))
  sales$week <- ordered(month.abb[1:7], month.abb)
  expect_equal(suppressMessages(shelf(sales, gap = NULL))$price, c(1.5, 1.5, 2.5, 2.5, 2.5, 3))
  expect_error(shelf(transform(sales, units = -units)), "negative", class = "bundlereg_error")
})

test_that("panel gives units per trip, with the zeros", {
  trips <- data.frame(trip = 1:6, store = "a", week = rep(1:3, each = 2))
  purchases <- data.frame(trip = c(1, 5), product = "x", quantity = 1, spend = c(2, 3))
  expect_message(found <- panel(purchases, trips, market = c("store", "week")), "on sale")
  expect_equal(found$share, c(0.5, 0, 0.5))
  expect_equal(found$price, c(2, 2, 3))
})

test_that("describe_data has R's means and spreads", {
  shown <- describe_data(car_fit, digits = 6)
  table <- as.data.frame(shown)
  expect_equal(as.numeric(table[table$term == "price", c("mean", "std dev")]), c(mean(cars$price), sd(cars$price)), tolerance = 1e-6)
  expect_output(print(shown), "Outside share")
  expect_match(as_latex(shown, caption = "Cars"), "Cars")
})

test_that("baskets pools pack prices, and a ban draws their errors after a round trip through a file", {
  set.seed(1)
  trips <- data.frame(trip = 1:6000, market = rep(1:20, each = 300), shop = c("x", "y"))
  purchases <- data.frame(trip = sample(6000, 2000), product = sample(c("a", "b"), 2000, TRUE), quantity = sample(2, 2000, TRUE))
  purchases <- transform(purchases, firm = product, spend = quantity^0.8 * exp(rnorm(2000, 0, 0.1)))
  tables <- baskets(purchases, trips, prices = "pooled", outlet = "shop")
  expect_warning(baskets(purchases, trips, prices = "pooled"), "cheap shops", class = "bundlereg_warning")
  expect_true(is.numeric(tables$data$pack_index))
  file <- withr::local_tempfile(fileext = ".rds")
  saveRDS(subset(tables$bundles, market <= 10), file)
  fit <- quietly(ponl(share ~ price, subset(tables$data, market <= 10), bundles = readRDS(file), size = "trips",
                      fixed = c(price = -3, lambda = 0.8)))
  ban <- quietly(counterfactual(fit, pricing = "linear", markets = 1, reps = 5))
  expect_gt(max(ban$effects$change_se), 0.1)
})

test_that("the columns of receipts may be formulas, as those of a model may", {
  trips <- data.frame(no = 1:6, shop = "x", day = rep(1:2, each = 3))
  lines <- data.frame(no = c(1, 2, 4, 5), beer = "ale", cans = c(1, 2, 1, 2), paid = c(2, 3, 2, 3.5))
  as_text <- list(market = c("shop", "day"), trip = "no", product = "beer", quantity = "cans", spend = "paid")
  as_formulas <- lapply(as_text, reformulate)
  for (maker in list(baskets, panel)) {
    made <- function(columns) suppressMessages(quietly(do.call(maker, c(list(lines, trips), columns))))
    expect_equal(made(as_formulas), made(as_text))
  }
})

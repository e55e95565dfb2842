test_that("NA in `firm` keeps a product's owner", {
  merged <- quietly(counterfactual(car_fit, merge = c("Chrysler", "Ford"), markets = 1990))$products$price_new
  sold <- ifelse(cars$firm == "Ford", "Chrysler", NA)
  for (firm in list(sold, factor(sold), c(Ford = "Chrysler"))) {
    expect_equal(quietly(counterfactual(car_fit, firm = firm, markets = 1990))$products$price_new, merged)
  }
  kept <- quietly(counterfactual(car_fit, cost = rev(costs(car_fit)), price = rep(NA, nrow(cars)), markets = 1990))
  expect_equal(kept$products$price_new, kept$products$price)
})

test_that("a missing value of each type, in each role, gives what it gives in Python", {
  values <- list(double = sim$period / 2, integer = as.integer(sim$period), logical = sim$period %% 2 == 0,
                 text = sim$segment, factor = factor(sim$segment), date = as.Date("2020-01-01") + sim$period,
                 labelled = haven::labelled(sim$period, c(first = 0)))
  twins <- c(double = "d.period / 2", integer = "d.period", logical = "(d.period % 2 == 0).astype('boolean')",
             text = "d.segment", factor = "d.segment.astype('category')", labelled = "d.period",
             date = "pd.Timestamp('2020-01-01') + pd.to_timedelta(d.period, 'D')")
  roles <- list(regressor = list("share ~ price + v | hausman_iv"), instrument = list("share ~ price | hausman_iv + v"),
                left = list("v ~ price"))
  for (role in c("absorb", "cluster", "firm", "nests", "market", "product", "price", "size", "weights")) {
    roles[[role]] <- setNames(list("share ~ price | hausman_iv", "v"), c("", role))
  }
  in_python("whole, found = br.datasets.simulated('Logit').data[:600], [0]")
  for (type in names(values)) for (role in names(roles)) {
    data <- tibble::as_tibble(sim)
    data$v <- values[[type]]
    data$v[c(5, 100)] <- NA
    model <- if (role == "nests") gne else logit_demand
    found <- tryCatch(quietly({
      fit <- do.call(model, c(roles[[role]][1], list(data), roles[[role]][-1]))
      unname(c(nobs(fit), coef(fit), costs(fit)[c(1, 13)]))
    }), bundlereg_error = function(error) -1)
    given <- if (length(roles[[role]]) > 1) sprintf("%s='v'", role) else ""
    expected <- in_python(
      "d = whole.copy()",
      sprintf("d['v'] = (%s).mask(d.index.isin([4, 99]))", twins[[type]]),
      "try:",
      sprintf("    res = br.%s('%s', d, %s).fit(%s)", if (role == "nests") "GNE" else "Logit", roles[[role]][[1]],
              if (role == "cluster") "" else given, if (role == "cluster") given else ""),
      "    found = [res.nobs, *res.params, *res.costs().iloc[[0, 12]]]",
      "except br.BundleRegError:",
      "    found = [-1]"
    )
    expect_equal(found, expected, label = paste(type, role))
  }
})

test_that("dates, factors and whole doubles serve as labels", {
  dated <- transform(sim, market = as.Date("2020-01-01") + market, firm = as.double(factor(firm)), product = factor(product))
  fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, dated, fixed = c(price = -1.5))
  merger <- counterfactual(fit, merge = c(1, 2), markets = as.Date("2020-01-03"), efficiency = 0.1)
  expect_equal(merger$markets$market, as.Date("2020-01-03"))
  expect_equal(sort(unique(merger$products$firm_new)), c(1, 3, 4))
  expect_s3_class(merger$products$product, "factor")
  expect_error(counterfactual(fit, tax = c(`1` = 0.1)), "clearly of one kind")
})

test_that("economics has the medians of the rows, and follows assuming", {
  fit <- quietly(logit_demand(share ~ price + factor(brand) | hausman_iv, simulated_data(logit_demand)$data))
  figures <- economics(fit)
  expect_length(figures, 5)
  expect_equal(figures[["median own elasticity"]], median(own_elasticities(fit)))
  cartel <- assuming(fit, conduct = 1)
  expect_equal(economics(cartel)[["median markup"]], median(quietly(markups(cartel))))
})

test_that("the first stage is that of lm, and stands beside its fit", {
  data <- simulated_data(logit_demand)$data
  fit <- quietly(logit_demand(share ~ price | hausman_iv, data, absorb = "brand", cov_type = "nonrobust"))
  stage <- first_stage_table(fit)
  expected <- coef(summary(lm(price ~ hausman_iv + factor(brand), data)))["hausman_iv", ]
  expect_equal(coef(stage)["hausman_iv", "price"], expected[["Estimate"]])
  expect_equal(tidy(stage)$std.error, expected[["Std. Error"]])
  expect_equal(tidy(stage)$conf.low, confint(lm(price ~ hausman_iv + factor(brand), data))["hausman_iv", 1])
  both <- compare_fits(list(First = stage, Second = fit))
  expect_equal(coef(both)["hausman_iv", "First"], expected[["Estimate"]])
})

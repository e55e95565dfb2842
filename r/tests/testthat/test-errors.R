test_that("with_errors keeps the estimate, and clusters may be a vector", {
  data <- simulated_data(logit_demand)$data
  formula <- share ~ price + factor(brand) | hausman_iv
  fit <- quietly(logit_demand(formula, data))
  clustered <- quietly(logit_demand(formula, data, cluster = ~period))
  for (cluster in list(~period, data$period, stats::setNames(factor(data$period), data$brand))) {
    other <- quietly(with_errors(fit, cluster = cluster))
    expect_equal(coef(other), coef(fit))
    expect_equal(vcov(other), vcov(clustered))
    expect_equal(other$df, clustered$df)
  }
  expect_equal(vcov(quietly(logit_demand(formula, data, cluster = data$period))), vcov(clustered))
})

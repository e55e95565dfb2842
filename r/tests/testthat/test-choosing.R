test_that("fil takes nests and a degree for each column, and rivers_vuong a criterion", {
  data <- simulated_data("GNE")$data
  data$root <- sqrt(data$sugar)
  formula <- share ~ price + factor(brand) | hausman_iv
  both <- quietly(fil(formula, data, proximity = ~ sugar + root, degree = c(1, 0), nests = ~ segment + tier))
  expect_equal(tail(names(coef(both)), 4), c("gamma[sugar:0]", "gamma[sugar:1]", "mu[segment]", "mu[tier]"))
  expect_lt(abs(coef(both)[["mu[segment]"]] - 0.3), 3 * sqrt(diag(vcov(both)))[["mu[segment]"]])

  fits <- lapply(c("segment", "tier"), function(nests) quietly(nested_logit(formula, data, nests = nests)))
  found <- quietly(rivers_vuong(fits[[1]], fits[[2]], criterion = "moments", reps = 5))
  expect_equal(found$criteria$criterion, c("rmse", "moments"))
  expect_equal(found$statistic, found$criteria$statistic[2])
})

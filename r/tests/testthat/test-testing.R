cities <- simulated_data(gne)$data
by_city <- quietly(gne(share ~ price + factor(brand) | hausman_iv, cities, nests = ~ segment + tier, cluster = ~city))
price <- tidy(by_city)[2, ]

test_that("lmtest and car use the four degrees of freedom of five clusters", {
  expect_equal(lmtest::coefci(by_city), confint(by_city))
  test <- car::linearHypothesis(by_city, "price = -1.3", test = "F")
  expect_equal(test$Res.Df[2], 4)
  expect_equal(test$`Pr(>F)`[2], 2 * pt(-abs((price$estimate + 1.3) / price$std.error), 4))
  expect_equal(round(test$`Pr(>F)`[2], 3), 0.043)
  doubled <- car::deltaMethod(by_city, "2 * price", rhs = 0)
  expect_equal(unlist(doubled[c(1:4, 7)], use.names = FALSE),
               with(price, c(2 * c(estimate, std.error, conf.low, conf.high), p.value)))
  larger <- quietly(update(by_city, . ~ . + period))
  for (smaller in list(by_city, "period", 3, . ~ . - period)) {
    test <- quietly(lmtest::waldtest(larger, smaller, test = "F"))
    expect_equal(test$`Pr(>F)`[2], with(tidy(larger), p.value[term == "period"]))
  }
})

test_that("without clusters they are normal, as tidy is", {
  fit <- logit_demand(share ~ price + period | hausman_iv, sim, absorb = ~brand)
  expect_equal(lmtest::coefci(fit), confint(fit))
  expect_equal(car::linearHypothesis(fit, "period", test = "F")$`Pr(>Chisq)`[2], tidy(fit)$p.value[2])
  expect_equal(lmtest::waldtest(fit, "period", test = "F")$`Pr(>F)`[2], tidy(fit)$p.value[2])
  classical <- lmtest::waldtest(fit, "period", vcov = function(fit) sandwich::vcovHC(fit, "const"))
  expect_equal(classical$Chisq[2], tidy(fit, cov_type = "nonrobust")$statistic[2]^2)
})

test_that("other errors are honoured", {
  by_market <- quietly(update(by_city, cluster = ~market))
  expect_equal(vcov(by_city, cluster = ~market), vcov(by_market))
  expect_equal(tidy(by_city, cluster = ~market), tidy(by_market))
  expect_equal(lmtest::coeftest(by_city, cluster = ~market), lmtest::coeftest(by_market))
  expect_equal(tidy(by_market, vcov = sandwich::vcovCL, cluster = ~market, type = "HC1"), tidy(by_market))
  expect_equal(tidy(by_city, vcov = 4 * vcov(by_city))$std.error, 2 * tidy(by_city)$std.error)
  weak <- quietly(tidy(by_market, kind = "weak", conf.level = 0.9))
  expect_equal(weak$conf.low, unname(quietly(confint(by_market, level = 0.9, kind = "weak"))[, 1]))
  expect_false(isTRUE(all.equal(weak$conf.low, tidy(by_market, 0.9)$conf.low)))
  expect_named(broom::tidy(by_city, conf.int = FALSE), names(price)[1:5])
})

test_that("an argument that cannot be honoured is refused", {
  generics <- list(coef, vcov, confint, nobs, df.residual, residuals, fitted, predict, weights, terms, model.frame,
                   model.matrix, tidy, glance, augment, summary, print, lmtest::coeftest, lmtest::coefci,
                   lmtest::waldtest, sandwich::vcovHC, sandwich::vcovCL,
                   function(fit, ...) car::linearHypothesis(fit, "price", ...),
                   function(fit, ...) car::deltaMethod(fit, "price", ...))
  for (generic in generics) expect_error(generic(by_city, robustly = TRUE), "robustly", class = "bundlereg_error")
  expect_error(vcov(by_city, "HC1"), "Name the argument")
  expect_error(tidy(by_city, vcov = "HC1"), "must be a matrix")
  expect_error(tidy(by_city, vcov = diag(2)), "must be a matrix")
  expect_error(car::Anova(by_city), "wald_test_terms")
  expect_error(car::vif(by_city), "cannot read")
  expect_error(residuals(by_city, "pearson"), "one type")
})

test_that("update keeps what was done to the fit", {
  rise <- function(fit) quietly(counterfactual(fit, merge = c("A", "B"), markets = 0:3))$products$price_new
  cournot <- assuming(by_city, game = "cournot")
  again <- update(unserialize(serialize(cournot, NULL)), cluster = ~market)
  expect_equal(rise(again), rise(cournot))
  expect_false(isTRUE(all.equal(rise(again), rise(by_city))))
  expect_equal(rise(eval(update(again, evaluate = FALSE))), rise(cournot))

  by_period <- quietly(with_errors(cournot, cluster = ~period))
  expect_equal(vcov(quietly(update(by_period))), vcov(by_period))
  expect_equal(vcov(quietly(update(by_period, cluster = ~market))), vcov(again))
  optimal <- quietly(with_optimal_instruments(by_city))
  expect_equal(coef(quietly(update(optimal, cluster = ~market))), coef(optimal))
  cournot$steps <- NULL
  expect_error(update(cournot), "earlier release")
  expect_error(update(by_city, . ~ ., cities), "need their names")
})

# modelsummary is not in Debian, so these are its calls.
test_that("modelsummary gets the errors that it names", {
  robust <- sandwich::vcovHC(by_city, "HC1")
  table <- broom::tidy(by_city, conf.int = TRUE, conf.level = 0.9, vcov = robust, coef_rename = FALSE)
  expect_equal(table$conf.high, table$estimate + qt(0.95, 4) * unname(sqrt(diag(robust))))
  expect_equal(broom::tidy(by_city, conf.int = TRUE, vcov = NULL, coef_rename = FALSE), tidy(by_city))
  expect_equal(broom::glance(by_city, gof_map = NULL)$vcov.type, "clustered by city (5)")
  titled <- function(fit, vcov_type) glance_custom.bundlereg_fit(fit)
  expect_null(titled(by_city, "HC1"))
  expect_error(titled(by_city, "IID"), "call them classical")
  expect_null(titled(quietly(with_errors(by_city, "nonrobust")), "IID"))
})

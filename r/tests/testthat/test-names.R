sim$odds <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
sim$even <- sim$period %% 2 == 0
sim$half <- sim$period %% 3 / 2
sim$day <- as.Date("2020-01-01") + sim$period %% 2
sim$`a b` <- sqrt(sim$period)
as_lm <- function(formula, ...) quietly(logit_demand(formula, sim, names = "R", ...))

test_that("the coefficients are lm's, by name", {
  k <- 3
  for (more in c("brand", "factor(brand) - 1", "even + I(period > 3) + I(period^2)", "factor(even) + factor(half)",
                 "as.factor(day)", "`a b` + log(`a b` + 1) + scale(period)", "poly(period, 2)", "segment:price",
                 "period + period:price", "segment * even", "relevel(factor(brand), 'B_kids')", "cut(hausman_iv, 3)",
                 "splines::ns(hausman_iv, 2)", "I(period^k) + I(firm %in% c('A', 'C'))", "cbind(period, half)",
                 "I(price * sin(period))")) {
    found <- coef(as_lm(as.formula(paste("share ~ price +", more))))
    expected <- coef(lm(as.formula(paste("odds ~ price +", more)), sim))
    expect_equal(found[order(names(found))], expected[order(names(expected))], label = more)
  }
})

test_that("they are shown and taken everywhere", {
  formula <- share ~ price + factor(firm) + even + I(period^2) | hausman_iv
  fit <- unserialize(serialize(as_lm(formula), NULL))
  labels <- names(coef(lm(odds ~ price + factor(firm) + even + I(period^2), sim)))
  shown <- list(
    names(coef(fit)), rownames(vcov(fit)), rownames(confint(fit)), colnames(quietly(vcov(fit, cluster = ~market))),
    tidy(fit)$term, rownames(coef(summary(fit))), as.data.frame(summary(fit))$term, colnames(model.matrix(fit)),
    rownames(sandwich::vcovHC(fit)), rownames(coef(compare_fits(list(fit, fit)))),
    names(coef(quietly(update(fit)))),
    names(coef(assuming(fit, game = "cournot"))), names(coef(delta_method(fit, coef)))
  )
  for (found in shown) expect_equal(found, labels)
  table <- compare_fits(list(fit, fit), keep = c("factor(firm)", "evenTRUE"), labels = c("factor(firm)B" = "Bee"))
  expect_equal(as.data.frame(table)$term[c(1, 3, 7)], c("Bee", "factor(firm)C", "evenTRUE"))
  beside_lm <- compare_fits(list(fit, lm(odds ~ price + factor(firm) + even + I(period^2), sim)))
  expect_equal(tidy(beside_lm)$term, rep(labels, 2))
  expect_equal(rownames(coef(beside_lm)), labels)
  expect_equal(t_test(fit, "factor(firm)B = 0")$p.value, tidy(fit)$p.value[3])
  expect_match(as_latex(table), "factor(firm)C", fixed = TRUE)
  expect_equal(as.data.frame(summary(fit, drop = c("^factor", "(Intercept)")))$term, labels[c(2, 6, 7)])

  held <- c("(Intercept)" = 1, "factor(firm)B" = 0.5, evenTRUE = 0, "I(period^2)" = 0)
  expect_equal(coef(as_lm(formula, fixed = held))[names(held)], held)
  expect_equal(coef(at(fit, held))[names(held)], held)
  text <- "(Intercept) + factor(firm)B / price + I(period^2)"
  expected <- setNames(sum(coef(fit)[c(1, 7)]) + coef(fit)[[3]] / coef(fit)[[2]], text)
  expect_equal(coef(delta_method(fit, text)), expected)
  varied <- quietly(sensitivity(fit, "factor(firm)B", fixed = list("factor(firm)B" = 2)))
  expect_equal(unname(as.list(varied[2, 1:2])), list("factor(firm)B = 2", 2))
  expect_error(as_lm(formula, fixed = c("factor(firm)Z" = 0)), "'factor(firm)D'", fixed = TRUE)
  expect_warning(logit_demand(share ~ price + brand + firm | hausman_iv, sim, names = "R"), "firmB")
})

test_that("the option sets the default, and a fit keeps its choice", {
  plain <- logit_demand(share ~ price + brand | hausman_iv, sim)
  save_fit(plain, path <- tempfile())
  before <- options(bundlereg.names = "R")
  fit <- quietly(logit_demand(share ~ price | hausman_iv, sim, supply = cost ~ even))
  expect_equal(names(coef(update(plain)))[1], "Intercept")
  expect_equal(names(coef(load_fit(path))), names(coef(lm(odds ~ price + brand, sim))))
  options(before)
  expect_setequal(names(coef(quietly(update(fit)))),
                  c("(Intercept)", "price", "supply[(Intercept)]", "supply[evenTRUE]"))
  expect_error(logit_demand(share ~ price, sim, names = "lm"), "\"R\" for coefficients")
})

test_that("names that lm would repeat stay apart, and labels from the data stay as they are", {
  sim$firmB <- sim$period
  sim$kids <- sim$even
  fit <- quietly(logit_demand(share ~ price + firm + firmB + kids | hausman_iv, sim, names = "R"))
  expect_true(all(c("firm[T.B]", "firmB", "firmC", "kidsTRUE") %in% names(coef(fit))))
  expect_true("kids" %in% rownames(quietly(elasticities(fit, by = "segment"))))
})

test_that("the terms' tests and the effects' characteristics have them too", {
  fit <- as_lm(share ~ price + factor(firm) + period + period:price | hausman_iv + hausman_iv:period)
  expect_equal(rownames(wald_test_terms(fit)), c("(Intercept)", "price", "factor(firm)", "period", "price:period"))
  sim$sweet <- sim$sugar > 5
  fit <- quietly(logit_demand(share ~ price | hausman_iv, sim, absorb = "brand", names = "R"))
  explained <- quietly(explain_effects(fit, ~ factor(firm) + tier * sweet))
  labels <- names(coef(lm(odds ~ factor(firm) + tier * sweet, sim)))
  shown <- list(names(coef(explained)), as.data.frame(explained)$term, tidy(explained, conf.level = 0.9)$term,
                rownames(explained$conf_int))
  for (found in shown) expect_equal(found, labels)
})

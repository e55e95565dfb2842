models <- list(Logit = logit_demand, NestedLogit = nested_logit, GNE = gne, FIL = fil, BLP = blp,
               BundleLogit = bundle_logit, PONL = ponl, ZeroShareBounds = zero_share_bounds)

for (name in names(models)) test_that(paste(name, "gives Python's numbers"), {
  made <- simulated_data(name)
  call <- c(list(share ~ price + factor(brand) | hausman_iv, made$data, reps = 5), made$arguments)
  fit <- quietly(do.call(models[[name]], call))
  merger <- quietly(counterfactual(fit, merge = c("A", "B"), markets = 3))
  expected <- in_python(
    sprintf("sim = br.datasets.simulated('%s')", name),
    sprintf("res = br.%s('share ~ price + C(brand) | hausman_iv', sim.data, **sim.arguments).fit(reps=5)", name),
    "found = [*res.params, *res.bse, *res.counterfactual(merge=['A', 'B'], markets=3).products.price_new]"
  )
  expect_equal(unname(c(coef(fit), sqrt(diag(vcov(fit))), merger$products$price_new)), expected, tolerance = 1e-8)
})

test_that("the generics agree with each other", {
  fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, sim, cluster = ~market)
  table <- tidy(fit)
  expect_equal(unname(lmtest::coeftest(fit)[, 4]), table$p.value)
  expect_equal(unname(confint(fit, "price")[1, ]), unlist(table[table$term == "price", 6:7], use.names = FALSE))
  expect_equal(c(nobs(fit), df.residual(fit), glance(fit)$nobs), c(600, 587, 600))
  odds <- log(sim$share / (1 - ave(sim$share, sim$market, FUN = sum)))
  expect_equal(fitted(fit) + residuals(fit), setNames(odds, 1:600))
  expect_equal(unname(predict(fit, sim[600:1, ])), rev(sim$share))
  expect_equal(coef(summary(fit))[, 1], coef(fit))
  expect_output(print(fit), "clustered by market")
  expect_match(as_latex(compare_fits(list(fit, fit), keep = "price", stars = TRUE)), "toprule")
  paper <- compare_fits(list(A = fit, B = fit), keep = "price", labels = c(price = "$p$"), rows = list(Data = c("x", "y")))
  expect_match(as_latex(paper, caption = "Demand", escape = FALSE), "$p$ &", fixed = TRUE)
  expect_match(as_markdown(paper), "| Data | x | y |", fixed = TRUE)
  expect_equal(as.data.frame(paper)$term[1:2], c("$p$", ""))
  pdf(NULL)
  expect_identical(plot(fit), fit)
  dev.off()
  drawn <- bootstrap_fit(fit, function(of) coef(of)["price"], reps = 40, kind = "parametric")
  expect_equal(sd(drawn$draws), sqrt(vcov(fit)["price", "price"]), tolerance = 0.35)
  expect_equal(unname(delta_method(fit, "price")$se), sqrt(vcov(fit)["price", "price"]))
  expect_equal(unname(delta_method(fit, function(of) 2 * coef(of)["price"])$conf_int[1, ]), 2 * unname(confint(fit)["price", ]))
  varied <- sensitivity(fit, function(of) coef(of)["price"], fixed = list(price = c(-1, -2)), variants = list(Clustered = list(cluster = ~market)))
  expect_equal(varied$price, c(coef(fit)[["price"]], -1, -2, coef(fit)[["price"]]))
  expect_equal(coef(assuming(at(fit, c(price = -2)), conduct = 0.2))[["price"]], -2)
})

test_that("update changes each part of the formula", {
  fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, sim)
  expect_equal(deparse1(formula(quietly(update(fit, . ~ . - factor(brand))))), "share ~ price | hausman_iv")
  expect_equal(deparse1(formula(update(fit, . ~ . | . + I(hausman_iv^2)))),
               "share ~ price + factor(brand) | hausman_iv + I(hausman_iv^2)")
  expect_match(glance(update(fit, cluster = "market"))$cov_type, "clustered")
})

test_that("results are named vectors, matrices and data frames", {
  by_region <- elasticities(car_fit, by = "region")
  expect_equal(dimnames(by_region), list(c("EU", "JP", "US"), c("EU", "JP", "US")))
  expect_equal(unname(rowSums(diversion_ratios(car_fit, 1990))), rep(1, 131))
  expect_equal(names(consumer_surplus(car_fit)), as.character(1971:1990))
  merger <- quietly(counterfactual(car_fit, merge = c("Chrysler", "Ford"), markets = 1990))
  expect_equal(row.names(merger$products), row.names(cars)[cars$year == 1990])
  expect_equal(merger$markets$year, 1990)
  expect_equal(total(merger, 1)$total_new, sum(merger$products$share_new))
  expect_equal(dim(merger$after$elasticities()), c(131, 131))
})

test_that("calibration, accounts, supply and micro moments are reached", {
  one <- data.frame(product = 1:3, firm = 1:3, price = 1, share = 0.2)
  fit <- calibrate(logit_demand, share ~ price, one, margins = c(0.5, NA, NA))
  expect_equal(coef(fit)[["price"]], -2.5)
  expect_equal(merger_screens(fit, merge = c(1, 2))$guppi, c(0.125, 0.125))
  stake <- quietly(assuming(fit, ownership = cbind(`2` = c(`1` = 1, `2` = 1), `1` = 1)))
  expect_equal(unname(markups(stake)), c(2 / 3, 2 / 3, 0.5))
  joint <- quietly(logit_demand(share ~ price | hausman_iv, sim, supply = cost ~ hausman_iv + cut(period, 2),
                                micro = list(micro_moment(~price, 2.5, 100, ~buys))))
  expect_equal(fit_result(joint, "micro")$target, 2.5)
  expect_length(grep("^supply", names(coef(joint))), 3)
  sim$people <- 1000 * (1 + sim$period)
  national <- quietly(logit_demand(share ~ price | hausman_iv, sim, size = "people",
                                   micro = list(micro_moment(~price, 2.5, 100, ~buys, by_size = TRUE))))
  expect_equal(fit_result(national, "micro")$fitted, weighted.mean(sim$price, sim$share * sim$people))
})

test_that("warnings and errors are conditions, in R's syntax", {
  quietly(expect_warning(logit_demand(share ~ price, sim), class = "IdentificationWarning"))
  expect_error(logit_demand(share ~ price, sim, fixed = -1), "c('price' = -1.0)", fixed = TRUE, class = "bundlereg_error")
  expect_error(logit_demand(share ~ prise, sim), "Did you mean 'price'", class = "FormulaError")
  expect_error(logit_demand(share ~ price, sim, absorbs = "firm"), "Did you mean 'absorb'", class = "DataError")
  expect_error(logit_demand(share ~ price, sim, absorbs = "brand"), "Did you mean 'absorb'")
})

test_that("a warning has its code as a class and as a field", {
  gaps <- transform(sim, hausman_iv = replace(hausman_iv, 1, NA))
  caught <- tryCatch(logit_demand(share ~ price | hausman_iv, gaps), `missing-values` = identity)
  expect_equal(class(caught), c("DataWarning", "missing-values", "bundlereg_warning", "warning", "condition"))
  expect_equal(caught$code, "missing-values")
})

test_that("checks has a row for a warning, under the warning's code", {
  caught <- quietly(tryCatch(logit_demand(share ~ price, sim), IdentificationWarning = identity))
  found <- checks(quietly(logit_demand(share ~ price, sim)))
  expect_named(found, c("code", "status", "detail"))
  expect_equal(found$status[found$code == caught$code], "warning")
  expect_true("ok" %in% found$status)
})

test_that("a fit read in another process gives the same summary and counterfactual", {
  fit <- logit_demand(share ~ price + relevel(factor(brand), "B_kids") | hausman_iv, sim)
  saveRDS(fit, path <- tempfile())
  show <- "print(fit); print(counterfactual(fit, merge = c('A', 'B'))); print(predict(fit, sim[13:24, ]))"
  saveRDS(sim, table <- tempfile())
  code <- sprintf("library(bundlereg); fit <- readRDS('%s'); sim <- readRDS('%s'); %s", path, table, show)
  again <- system2(file.path(R.home("bin"), "Rscript"), c("-e", shQuote(code)), stdout = TRUE)
  expect_equal(again, capture.output(invisible(eval(parse(text = show)))))
  save_fit(fit, path)
  expect_equal(coef(load_fit(path)), coef(fit))
})

test_that("a synergy that ran away has no error, and leaves the others' tests alone", {
  data <- simulated_data(gne)$data[1:720, ]
  fit <- quietly(bundle_logit(share ~ price | hausman_iv, data, bundles = "distinct", absorb = "brand"))
  table <- tidy(fit)
  expect_equal(table$note, c("", "ran away"))
  expect_equal(is.na(c(table$std.error, table$conf.low)), c(FALSE, TRUE, FALSE, TRUE))
  expect_equal(unname(lmtest::coeftest(fit)[, 2]), table$std.error)
  expect_equal(unname(vcov(fit, complete = FALSE)), diag(c(table$std.error[1]^2, 0)))
  expect_output(print(fit), "ran away")
  pdf(NULL)
  expect_identical(plot(fit), fit)
  dev.off()
})

test_that("a taste for bundles is Python's, as text or as a formula", {
  made <- simulated_data("BundleLogit")
  expected <- in_python(
    "sim = br.datasets.simulated('BundleLogit')",
    "given = sim.arguments | {'random': 'synergy', 'draws': 16, 'absorb': 'brand'}",
    "found = br.BundleLogit('share ~ price | hausman_iv', sim.data, **given).fit(fixed={'sigma[synergy]': 1}).params"
  )
  for (random in list("synergy", ~synergy)) {
    given <- list(random = random, draws = 16, absorb = "brand", fixed = c("sigma[synergy]" = 1))
    fit <- quietly(do.call(bundle_logit, c(list(share ~ price | hausman_iv, made$data), made$arguments, given)))
    expect_equal(unname(coef(fit)), expected, tolerance = 1e-8)
  }
})

test_that("the bounds' sets are Python's", {
  fit <- quietly(zero_share_bounds(share ~ log(price), bundlereg_data("tuna"), size = "trips", absorb = "product", reps = 5))
  expected <- in_python(
    "model = br.ZeroShareBounds('share ~ log(price)', br.datasets.load('tuna'), size='trips', absorb='product')",
    "found = model.fit(None).conf_int(0.1, kind='set').iloc[0]"
  )
  expect_equal(unname(confint(fit, level = 0.9, kind = "set")[1, ]), expected)
})

test_that("LIML and the tests of exogeneity are Python's", {
  nevo <- bundlereg_data("nevo")
  fit <- quietly(logit_demand(share ~ price | z0 + z1 + I(z2^2) + tanh(z3), nevo, absorb = "product", cluster = ~market,
                              method = "liml"))
  expected <- in_python(
    "model = br.Logit('share ~ price | z0 + z1 + I(z2^2) + np.tanh(z3)', br.datasets.load('nevo'), absorb='product')",
    "res = model.fit(cluster='market', method='liml')",
    "found = [res.params['price'], res.endogeneity_test().pvalue, res.instrument_test('I(z2^2) + np.tanh(z3)').statistic]"
  )
  test <- quietly(instrument_test(fit, ~ I(z2^2) + tanh(z3)))
  expect_equal(unname(c(coef(fit), endogeneity_test(fit)$p.value, test$statistic)), expected)
  expect_output(print(test), "C test of .*df = 2")
  expect_error(instrument_test(fit, "zz0"), "Did you mean", class = "bundlereg_error")
})

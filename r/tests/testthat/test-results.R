fit <- logit_demand(share ~ price | hausman_iv, sim, absorb = "brand")
merger <- counterfactual(fit, merge = c("A", "B"), markets = 0:4, draws = "delta")
drawn <- bootstrap_fit(fit, c(slope = "price", inverse = "1 / price"), reps = 50, kind = "parametric")
delta <- delta_method(fit, "price")
varied <- quietly(sensitivity(fit, "price", fixed = list(price = -2), variants = list("*a*" = list(absorb = "none"))))
ols <- lm(share ~ price, sim)
table <- compare_fits(list(Logit = fit, OLS = ols, Merger = merger), keep = c("price", "% change in price"))

test_that("a counterfactual's tidy and confint are Python's effects", {
  expected <- in_python(
    "res = br.Logit('share ~ price | hausman_iv', br.datasets.simulated('Logit').data[:600], absorb='brand').fit()",
    "row = res.counterfactual(merge=['A', 'B'], markets=range(5), draws='delta').effects.loc['price', 'merging firms']",
    "found = row[['change', 'change_se', 'change_lower', 'change_upper', 'percent_lower', 'percent_upper']]"
  )
  row <- subset(tidy(merger), term == "price, merging firms", c(estimate, std.error, conf.low, conf.high))
  in_percent <- confint(merger, "price, merging firms", scale = "percent")
  expect_equal(unname(c(unlist(row), in_percent)), expected)
  expect_identical(data.frame(merger), merger$products)
})

test_that("update changes, adds and removes arguments", {
  taxed <- update(merger, tax = 0.1, markets = 3, draws = NULL)
  expect_equal(taxed$effects, counterfactual(fit, merge = c("A", "B"), tax = 0.1, markets = 3)$effects)
  expect_error(confint(taxed), "update(x, draws = 'delta')", fixed = TRUE)
  expect_equal(nrow(update(drawn, reps = 60)$draws), 60)
  expect_equal(update(varied, variants = NULL)$variant, c("As fitted", "price = -2"))
  expect_match(update(table, stars = TRUE)$text, "***", fixed = TRUE)
})

test_that("intervals follow their level and kind", {
  expect_equal(confint(delta, level = 0.8), confint(fit, "price", level = 0.8))
  symmetric <- coef(drawn)[[2]] + qnorm(c(0.025, 0.975)) * sd(drawn$draws[, 2])
  expect_equal(unname(confint(drawn, 2, kind = "normal")[1, ]), symmetric)
  expect_equal(unname(confint(table, "price")), unname(rbind(confint(fit, "price"), confint(ols, "price"))))
  expect_equal(confint(table, "% change in price: Merger")[1, ], confint(merger, "price", scale = "percent")[1, ])
  explained <- quietly(explain_effects(fit, ~ segment, spread = TRUE))
  expect_equal(tidy(explained, conf.level = 0.9)$conf.high, unname(coef(explained) + qnorm(0.95) * explained$se))
  expect_equal(tidy(summary(fit)), tidy(fit)[1:5])
  expect_equal(tidy(varied)$estimate, c(coef(fit)[["price"]], -2, NA))
})

test_that("an argument that cannot be honoured is refused", {
  pdf(NULL)
  on.exit(dev.off())
  refusals <- alist(
    tidy(merger, conf.level = 0.9), tidy(merger, kind = "weak"), tidy(merger, scale = "log"), confint(merger, "prise"),
    confint(table, level = 0.9), confint(varied), tidy(varied, conf.int = TRUE), tidy(drawn, vcov = "HC1"),
    confint(delta, kind = "percentile"), confint(delta, level = 95), as.data.frame(merger, by = "firm"),
    update(merger, taxes = 1), update(merger, 1), update(summary(fit), digits = 2), plot(summary(fit)),
    plot(varied, "cost"), plot(merger, level = 0.9),
    bootstrap_fit(fit, coef, n_jobs = 2), compare_fits(fit), compare_fits(list(fit, sim))
  )
  for (call in refusals) expect_error(eval(call), class = "bundlereg_error", label = deparse1(call))
})

test_that("a plot draws the result's own numbers", {
  pdf(NULL)
  on.exit(dev.off())
  covers <- function(values) expect_equal(par("usr")[1:2], extendrange(c(values, recursive = TRUE), f = 0.04))
  plot(merger)
  covers(list(0, merger$price_changes[c("firm_percent_lower", "firm_percent_upper")]))
  plot(drawn, "inverse", level = 0.5, main = "A title")
  covers(c(0, confint(drawn, "inverse", 0.5)))
  plot(fit, level = 0.9)
  covers(c(0, confint(fit, level = 0.9)))
  plot(table)
  covers(c(0, confint(table)))
  plot(update(table, labels = c(price = "Price")), "Price")
  covers(c(0, confint(table, "price")))
  plot(varied)
  covers(na.omit(varied$price))
  expect_equal(plot_elasticities(fit, by = ~firm), elasticities(fit, by = "firm"))
  expect_equal(plot_elasticities(fit), own_elasticities(fit))
})

test_that("results are knitted as tables, in which labels stay text", {
  knitted <- function(code, to = NULL) {
    knitr::opts_knit$set(rmarkdown.pandoc.to = to)
    on.exit(knitr::opts_knit$set(rmarkdown.pandoc.to = NULL))
    knitr::knit(text = c("```{r, echo = FALSE}", code, "```"), quiet = TRUE, envir = environment())
  }
  for (name in c("fit", "merger", "drawn", "table")) expect_match(knitted(name), as_markdown(get(name)), fixed = TRUE)
  expect_match(knitted("table", "latex"), paste0("```{=latex}\n", as_latex(table)), fixed = TRUE)
  captioned <- as_latex(table, caption = "Demand")
  expect_match(knitted("captioned", "latex"), paste0("```{=latex}\n", captioned), fixed = TRUE)
  expect_match(knitted("as_markdown(table)"), as_markdown(table), fixed = TRUE)
  expect_output(print(captioned), captioned, fixed = TRUE)
  expect_match(knitted("varied"), "| price = -2 | -2.00 |\n| \\*a\\* |  |\n\n1. \\*a\\*: Failed", fixed = TRUE)
})

test_that("R Markdown takes no interval for an equation, and shows advice as code", {
  skip_if_not(rmarkdown::pandoc_available())
  unsound <- quietly(logit_demand(share ~ price | I(market %% 2), sim))
  writeLines(c("---", "title: A", "---", "```{r, echo = FALSE}", "merger", "unsound", "```"),
             source <- tempfile(fileext = ".Rmd"))
  page <- paste(readLines(rmarkdown::render(source, rmarkdown::html_fragment(), quiet = TRUE)), collapse = " ")
  expect_no_match(page, "class=\"math")
  expect_match(page, sprintf("[%+.2f,", confint(merger, 1, scale = "percent")[1]), fixed = TRUE)
  expect_match(page, "<code>confint\\(fit, kind = ('|&#39;)weak")
})

test_that("results work in a new session, and show their tables without Python", {
  test <- quietly(rivers_vuong(fit, update(fit, absorb = "firm"), reps = 20))
  results <- list(merger = merger, drawn = drawn, delta = delta, varied = varied, table = table, test = test)
  saveRDS(results, path <- tempfile())
  without_python <- expression(
    merger, tidy(merger), confint(merger), tidy(drawn), tidy(varied), confint(table), tidy(test), as_markdown(table),
    as.data.frame(table), class(plot(merger)), class(plot(table))
  )
  with_python <- expression(
    total(merger, 1), merger$after$elasticities(by = ~firm), update(merger, efficiency = 0.1),
    confint(delta, level = 0.8), summary(drawn, digits = 2), as_latex(table, caption = "A"), update(drawn, seed = 1),
    compare_fits(list(drawn, merger)), update(varied, variants = NULL), fit_result(test, "rmse")
  )
  shown <- function(code) paste0("print(", as.character(code), ")")
  opening <- sprintf("library(bundlereg); pdf(NULL); invisible(list2env(readRDS('%s'), globalenv()))", path)
  lines <- c(opening, shown(without_python), "stopifnot(!reticulate::py_available())", shown(with_python))
  writeLines(lines, script <- tempfile())
  again <- system2(file.path(R.home("bin"), "Rscript"), script, stdout = TRUE)
  pdf(NULL)
  on.exit(dev.off())
  expect_equal(again, capture.output(for (code in c(without_python, with_python)) print(eval(code))))
})

test_that("a first stage and lm's names reach the tidy tables, also after storing", {
  named <- logit_demand(share ~ price + factor(brand) | hausman_iv, sim, names = "R", cov_type = "nonrobust")
  stored <- unserialize(serialize(list(compare_fits(list(named)), first_stage_table(named)), NULL))
  expect_equal(confint(stored[[1]]), confint(named))
  expect_equal(confint(update(stored[[1]], keep = "price")), confint(named, "price"))
  expect_match(summary(stored[[1]], digits = 2)$text, "factor(brand)B_kids", fixed = TRUE)
  by_lm <- confint(lm(price ~ factor(brand) + hausman_iv, sim))
  expect_equal(confint(stored[[2]], rownames(by_lm)), by_lm)
})

test_that("a stored result that cannot be made the same again says so", {
  stored <- unserialize(serialize(merger, NULL))
  stored$effects$change <- 2 * stored$effects$change
  expect_error(total(stored, 1), "other effects")
  released <- structure(table[c("text", "latex", "coefficients")], class = "bundlereg_report")
  expect_equal(as_latex(released), as_latex(table))
  expect_error(tidy(released), "earlier release")
  drawn$result$version <- "0.0.1"
  expect_error(confint(drawn, level = 0.9), "stored by version 0.0.1")
  expect_equal(unname(confint(drawn)), unname(drawn$conf_int))
})

test_that("a statistic that fails keeps its message", {
  elsewhere <- function(code) function(other) if (identical(coef(other), coef(fit))) 1 else eval(code)
  expect_error(bootstrap_fit(fit, elsewhere(quote(stop("No such brand"))), reps = 3), "No such brand")
  expect_error(delta_method(fit, elsewhere(quote(stop("No such brand")))), "No such brand")
  expect_error(bootstrap_fit(fit, elsewhere(quote(elasticities(other, by = "frim"))), reps = 3), "Did you mean 'firm'")
  rising <- quietly(sensitivity(fit, function(other) mean(costs(other)), fixed = list(price = 1)))
  expect_match(rising$note[2], tryCatch(costs(at(fit, c(price = 1))), error = conditionMessage), fixed = TRUE)
})

test_that("a variant may have an R formula, data or a subset", {
  first <- logit_demand(share ~ price + I(period - mean(period)) | hausman_iv, sim, absorb = "brand")
  late <- sim[sim$period > 2, ]
  variants <- list(
    Steps = list(formula = . ~ . + cut(period, 3)),
    Late = list(data = late),
    Both = list(formula = share ~ price + tanh(period) | hausman_iv, data = late),
    Subset = list(subset = ~ period > median(period))
  )
  by_hand <- quietly(list(
    first, update(first, . ~ . + cut(period, 3)), update(first, data = late),
    logit_demand(share ~ price + tanh(period) | hausman_iv, late, absorb = "brand"),
    update(first, subset = period > median(period))
  ))
  found <- quietly(sensitivity(first, "price", variants = variants))
  expect_equal(found$price, vapply(by_hand, function(one) coef(one)[["price"]], 0))
  expect_identical(class(found[1:2]), "data.frame")
})

test_that("tests of hypotheses agree with the covariance", {
  two <- logit_demand(share ~ price + period | hausman_iv, sim, absorb = "brand", cluster = ~market)
  gap <- coef(two) - c(-1.5, 0)
  wald <- drop(gap %*% solve(vcov(two), gap))
  hypotheses <- c("price = -1.5", "period = 0")
  expect_equal(f_test(two, hypotheses)$p.value, pf(wald / 2, 2, 49, lower.tail = FALSE))
  expect_equal(wald_test(two, hypotheses, use_f = FALSE)$p.value, pchisq(wald, 2, lower.tail = FALSE))
  expect_equal(t_test(two, hypotheses)$statistic, unname(gap / sqrt(diag(vcov(two)))))
  expect_equal(t_test(two, diag(2))$p.value, tidy(two)$p.value)
  expect_equal(wald_test_terms(two)$pvalue, tidy(two)$p.value)
})

test_that("simulated shares are the logit's", {
  three <- data.frame(market = 1, product = 1:3, firm = 1:3, x = c(0, 1, 2))
  params <- c(Intercept = 1, price = -2, "tanh(x)" = 0.5)
  made <- simulate_shares(logit_demand, share ~ price + tanh(x), three, params, cost = 0.5, xi = c(0, 0, 0.2))
  odds <- exp(1 - 2 * made$price + 0.5 * tanh(made$x) + c(0, 0, 0.2))
  expect_equal(made$share, odds / (1 + sum(odds)))
  expect_equal(made$price, 0.5 + 1 / (2 * (1 - made$share)))
  expect_setequal(names(made), c(names(three), "price", "share"))
  expect_equal(largest_lower(5, sizes = 100), in_python("found = [br.largest_lower(5, [100])]"))
})

test_that("what a result holds in Python comes as R's own values", {
  # These are Python's own objects, whose contents R has in other forms.
  objects <- c("model", "iv", "after", "shown")
  overidentified <- update(fit, . ~ . | . + I(hausman_iv^2))
  held <- list(handle(overidentified), solved(merger), restored(drawn, "result"), restored(table, "result"))
  for (k in seq_along(held)) for (name in setdiff(reticulate::py_list_attributes(held[[k]]), objects)) {
    if (startsWith(name, "_") || reticulate::py_has_attr(reticulate::py_get_attr(held[[k]], name), "__call__")) next
    value <- fit_result(list(overidentified, merger, drawn, table)[[k]], name)
    expect_false(inherits(value, "python.builtin.object"), label = name)
  }
})

test_that("a comparison has the errors of a counterfactual's percentages", {
  row <- subset(tidy(compare_fits(list(merger))), term == "price, merging firms")
  effect <- subset(tidy(merger), term == "price, merging firms")
  expect_equal(row$std.error, 100 * effect$std.error / effect$before) # the old price is known
})

# Each warning's advice is followed as it is printed.

# The value of some code, and the package's warnings on the way, by their codes.
heard <- function(code) {
  warnings <- list()
  value <- withCallingHandlers(code, bundlereg_warning = function(warning) {
    warnings[[warning$code]] <<- warning
    invokeRestart("muffleWarning")
  })
  list(value = value, warnings = warnings)
}

# Advice is a whole call on `fit`, or arguments for the call that gave the `result`.
followed <- function(advice, result) {
  is_whole <- grepl("^\\w+\\(fit\\b", advice)
  arguments <- sub("^\\w+\\((.*)\\)$", "\\1", advice)
  heard(eval(str2lang(if (is_whole) advice else sprintf("update(fit, %s)", arguments)), list(fit = result)))
}

follow <- function(code, trouble) {
  before <- heard(trouble)
  warning <- before$warnings[[code]]
  expect_s3_class(warning, code)
  expect_match(conditionMessage(warning), paste0("`", warning$remedy, "`"), fixed = TRUE)
  after <- followed(warning$remedy, before$value)
  expect_false(code %in% names(after$warnings), label = code)
  after$value
}

# Logit demand with a price coefficient of -1. The shocks `xi` are a function of the table.
economy <- function(markets = 100, products = 10, strength = 0.5, xi = function(data) rnorm(nrow(data), 0, 0.3)) {
  withr::local_seed(1)
  data <- expand.grid(product = seq_len(products), market = seq_len(markets))
  data$firm <- data$product %% 4
  data$nest <- data$product %% 3
  data[c("w", "x", "noise")] <- rnorm(3 * nrow(data))
  data$xi <- xi(data)
  data$price <- 3 + strength * data$w + 0.5 * data$xi + 0.2 * data$noise
  simulate_shares(logit_demand, share ~ price + x, data, c(Intercept = -2, price = -1, x = 0.5), xi = "xi")
}

# The shares in a sample of consumers, each buyer of which takes some `units`.
sampled <- function(data, consumers, units = 1) {
  withr::local_seed(2)
  data$n <- consumers
  data$share <- units * rbinom(nrow(data), consumers, data$share) / consumers
  data
}

# `update` looks for a fit's formula and data where it is called, so these calls hold them.
fitted_by <- function(model, data, ..., formula = share ~ price + x | w) do.call(model, list(formula, data, ...))

test_that("advice on a fit's errors works", {
  nevo <- bundlereg_data("nevo")
  three <- share ~ price | z0 + z1 + z2
  clustered <- follow("dependent-rows", fitted_by("logit_demand", nevo, absorb = "product", formula = three))
  expect_match(glance(clustered)$cov_type, "market")
  follow("few-rows", fitted_by("logit_demand", economy(products = 2), absorb = "market"))
  event <- share ~ price + x + I(market == 1) | w
  follow("rests-on-few-clusters", fitted_by("logit_demand", economy(), cluster = "market", formula = event))
  spare <- share ~ price + x | w + I(w^2) + I(w^3) + I(x^2)
  follow("noisy-weight", fitted_by("logit_demand", economy(12), cluster = "market", steps = 2, formula = spare))
  # This one is only a remark under the summary.
  two_way <- fitted_by("logit_demand", economy(40, 40), cov_type = "bootstrap", reps = 40, cluster = ~ market + product)
  remark <- grep("two-way bootstrap", fit_result(two_way, "notes"), value = TRUE)
  analytic <- followed(strsplit(remark, "`")[[1]][2], two_way)$value
  expect_lt(vcov(analytic)["price", "price"], vcov(two_way)["price", "price"])
})

test_that("advice on many instruments works", {
  data <- economy()
  many <- paste0("z", 1:40)
  data[many] <- withr::with_seed(3, rnorm(40 * nrow(data)))
  data$price <- 3 + 0.012 * rowSums(data[many]) + 0.3 * data$noise
  data <- simulate_shares(logit_demand, share ~ price, data, c(Intercept = -2, price = -1), xi = "xi")
  formula <- paste("share ~ price |", paste(many, collapse = " + "))
  follow("liml-errors", fitted_by("logit_demand", data, method = "liml", cov_type = "nonrobust", formula = formula))
})

test_that("advice on intervals works", {
  weak <- economy(strength = 0)
  expect_gt(diff(follow("weak-instruments", fitted_by("logit_demand", weak))["price", ]), 1)
  follow("distant-draws", fitted_by("logit_demand", weak, cov_type = "bootstrap", reps = 100))
})

test_that("advice on the limits of a model works", {
  data <- transform(economy(), share = share * ave(share, market, nest, FUN = sum)^0.3)
  nested <- function(...) fitted_by("gne", data, nests = "nest", formula = share ~ price + x | w + nest_sums(x, w), ...)
  held <- follow("invalid-parameters", nested())
  expect_equal(coef(held)[["mu[nest]"]], 0)
  follow("constraints-bind", nested(constrained = TRUE))
  follow("rough-parametric-draws", counterfactual(held, tax = 0.1, markets = 1, reps = 3, draws = "parametric"))
  follow("rough-parametric-draws", bootstrap_fit(held, "price", reps = 3, kind = "parametric"))
})

test_that("advice on small sales works", {
  made <- simulated_data(ponl)
  few <- sampled(made$data[made$data$market < 60, ], 30)
  follow("small-counts", fitted_by("ponl", few, bundles = subset(made$arguments$bundles, market < 60), size = "n",
                                   absorb = "brand", fixed = c(lambda = 0.7), formula = share ~ price | hausman_iv))
  moving <- sampled(economy(xi = function(data) rnorm(nrow(data), 0, 0.5 * exp(0.4 * data$w))), 1e7)
  in_logs <- follow("moving-variance", fitted_by("logit_demand", moving, size = "n", zeros = "counts"))
  expect_lt(abs(coef(in_logs)[["price"]] + 1), 3 * sqrt(vcov(in_logs)["price", "price"]))
})

test_that("advice on the bounds works", {
  bounds <- function(data, ...) fitted_by("zero_share_bounds", data, size = "n", reps = 5, ...)
  follow("sales-in-lumps", bounds(sampled(transform(economy(products = 50), share = share / 4), 1000, units = 3)))
  follow("set-identified", bounds(sampled(economy(), 30)))
  nested <- economy(300, 12, strength = 0.15)
  nested <- simulate_shares(gne, share ~ price, nested, c(Intercept = 0, price = -1, "mu[nest]" = 0.5), xi = "xi",
                            nests = "nest")
  follow("many-cells", bounds(sampled(nested, 1e7), nests = "nest", absorb = "product",
                              formula = share ~ price | w + cost_sums(w)))
})

test_that("advice on counterfactuals and effects works", {
  fit <- logit_demand(share ~ price | hausman_iv, sim, absorb = "brand")
  dearer <- transform(sim[sim$market == 0, ], price = 1.1 * price)
  expect_equal(follow("unused-price-column", counterfactual(fit, data = dearer))$products$price_new, dearer$price)
  follow("unexplained-effects", explain_effects(fit, ~segment))
  advice <- heard(counterfactual(fit, conduct = 0.3, cost = 1, markets = 0))$warnings[["conduct-with-costs"]]$remedy
  expect_equal(costs(followed(advice, fit)$value), costs(fit, 0.3))
})

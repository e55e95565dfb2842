# A fit row by row: its data, its columns, and what the sandwich package reads.

#' A fit's rows, for sandwich and broom
#'
#' These methods cover the rows of the regression. With them, `sandwich::vcovHC`, `vcovCL` and their kin give the errors
#' that they give for `AER::ivreg`.
#'
#' `estfun` and `bread` are net of absorbed effects, leave out parameters that are held, and keep the weight of a second
#' step of GMM. They are refused for the bounds, a calibration, micro moments, and a `sigma` that is about zero.
#' `vcov(fit, cluster = )` works for all of those but a calibration.
#'
#' `vcovHC` counts absorbed effects in its degrees of freedom. `vcovCL(type = "HC1")` cannot see them, so use
#' `vcov(fit, cluster = )` for that. The types from HC2 on need hat values, which are refused with two absorbed effects,
#' count moments or a cost equation. Hat values allow for weights, as those of `lm` do.
#'
#' `vcovBS` is refused, because its draws would repeat a market's products. Use `vcov(fit, cov_type = "bootstrap")`.
#'
#' @param object,x,formula,model A fit.
#' @param component As for `ivreg`: the regressors' fit on the instruments, net of absorbed effects; the regressors as
#'   they are, with a nested model's terms in the shares; or all the instruments.
#' @param data The data of the fit, perhaps with more columns.
#' @param newdata Whole markets. The answer then has their predicted shares, in `.share`.
#' @param type,omega,sandwich As in `sandwich::vcovHC`.
#' @param ... Refused.
#' @return `terms` and `model.frame` cover the share and the regressors. `augment` gives the regression's rows of the
#'   data, with its left side as `.fitted` plus `.resid`.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price + factor(brand) | hausman_iv, data, names = "R")
#' head(model.matrix(fit, "regressors")[, 1:3])
#' head(augment(fit))
#' if (requireNamespace("sandwich", quietly = TRUE)) sandwich::vcovCL(fit, cluster = ~ market)["price", "price"]
#' @name fit-rows
#' @importFrom stats hatvalues model.frame model.matrix terms weights
#' @export
model.matrix.bundlereg_fit <- function(object, component = c("projected", "regressors", "instruments"), ...) {
  require_none("model.matrix", ...)
  by_row(object, match.arg(component))
}

by_row <- function(fit, name) invoke(NULL, paste0("bridge.sandwich.", name), fit, .matrix = TRUE)

#' @rdname fit-rows
#' @export
terms.bundlereg_fit <- function(x, ...) {
  require_none("terms", ...)
  stats::terms(regressors_of(formula(x)))
}

#' @rdname fit-rows
#' @export
model.frame.bundlereg_fit <- function(formula, ...) {
  require_none("model.frame", ...)
  fit <- formula
  whole <- stats::model.frame(terms(fit), data_of(fit), na.action = stats::na.pass)
  frame <- droplevels(whole[used_rows(fit), , drop = FALSE])
  frame[["(weights)"]] <- unname(row_weights(fit))
  structure(frame, terms = attr(whole, "terms"), na.action = fit[["na.action"]])
}

#' @importFrom generics augment
#' @rdname fit-rows
#' @name augment
#' @export
NULL

#' @rdname fit-rows
#' @export
augment.bundlereg_fit <- function(x, data = NULL, newdata = NULL, ...) {
  require_none("augment", ...)
  if (!is.null(newdata)) return(cbind(newdata, .share = unname(predict(x, newdata))))
  own <- data_of(x)[setdiff(names(data_of(x)), x[["added"]])]
  if (!is.null(data) && !has_same_rows(data, own)) fail("`data` is not the fit's own. For other rows, use `newdata`.")
  rows <- (if (is.null(data)) own else data)[used_rows(x), , drop = FALSE]
  rows$.fitted <- unname(method(x, "fittedvalues"))
  rows$.resid <- unname(method(x, "resid"))
  rows
}

# sandwich asks for the "working" weights, which in a regression are the same.
#' @export
weights.bundlereg_fit <- function(object, type = c("prior", "working"), ...) {
  require_none("weights", ...)
  match.arg(type)
  found <- row_weights(object)
  if (!is.null(found)) stats::napredict(object[["na.action"]], found)
}

row_weights <- function(fit) by_row(fit, "weights")

#' @rdname fit-rows
#' @export
hatvalues.bundlereg_fit <- function(model, ...) {
  require_none("hatvalues", ...)
  by_row(model, "leverage")
}

# The package generics has an `estfun` too, which would mislead roxygen2.
#' @rdname fit-rows
#' @method estfun bundlereg_fit
#' @rawNamespace S3method(sandwich::estfun,bundlereg_fit)
estfun.bundlereg_fit <- function(x, ...) {
  require_none("estfun", ...)
  by_row(x, "estfun")
}

#' @rdname fit-rows
#' @exportS3Method sandwich::bread
bread.bundlereg_fit <- function(x, ...) {
  require_none("bread", ...)
  by_row(x, "bread")
}

# sandwich's own method would not count absorbed effects, and would need a model matrix with a column for each
# coefficient. Its "const" does not allow for weights.
#' @rdname fit-rows
#' @exportS3Method sandwich::vcovHC
vcovHC.bundlereg_fit <- function(x, type = c("HC3", "const", "HC", "HC0", "HC1", "HC2", "HC4", "HC4m", "HC5"),
                                 omega = NULL, sandwich = TRUE, ...) {
  require_none("vcovHC", ...)
  type <- match.arg(type)
  if (!is.null(omega) || !type %in% c("const", "HC", "HC0", "HC1")) {
    if (is.null(omega)) hatvalues(x) # which says why there are none, where sandwich would not
    meat <- sandwich::meatHC(x, type, omega)
  } else if (type == "const") {
    if (!sandwich) fail("`type = \"const\"` is the fit's classical covariance, which has no meat of its own.")
    free <- colnames(by_row(x, "bread"))
    return(suppressWarnings(vcov(x, cov_type = "nonrobust"), "bundlereg_warning")[free, free, drop = FALSE])
  } else {
    meat <- sandwich::meat(x) * if (type == "HC1") nobs(x) / df.residual(x) else 1
  }
  if (sandwich) sandwich::sandwich(x, meat. = meat) else meat
}

#' @exportS3Method sandwich::vcovBS
vcovBS.bundlereg_fit <- function(x, ...) {
  fail("`vcovBS` fits again on rows drawn from the data, which breaks up the markets. Use ",
       "`vcov(fit, cov_type = \"bootstrap\")`, which takes `cluster` and `reps`.")
}

used_rows <- function(fit) unname(invoke(NULL, "bridge.used_rows", fit))

# Whether a table is the fit's `own`, but for columns that were added or taken away.
has_same_rows <- function(data, own) {
  shared <- intersect(names(data), names(own))
  is.data.frame(data) && nrow(data) == nrow(own) && identical(as.list(data)[shared], as.list(own)[shared])
}

# sandwich finds `cluster = ~ market` through `expand.model.frame`. That would evaluate the whole formula, `|` and all,
# and guess the regression's rows from the call. It looks for `model.frame` and for the data in the formula's
# environment, so it gets one in which both give the fit's own.
scope_for_expanding <- function(fit, outer) {
  own <- data_of(fit)
  scope <- new.env(parent = outer)
  scope$model.frame <- function(formula, data, ...) {
    added_since <- if (has_same_rows(data, own)) setdiff(names(data), names(own))
    own[added_since] <- as.list(data)[added_since]
    own[used_rows(fit), , drop = FALSE]
  }
  code <- fit[["call"]]$data
  if (is.name(code) && !is.data.frame(get0(as.character(code), outer))) scope[[as.character(code)]] <- own
  scope
}

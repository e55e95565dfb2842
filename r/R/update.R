# A fit made again with some changes.

# The arguments of a model function that `with_errors` takes too.
OF_ERRORS <- c("cov_type", "cluster", "small_sample", "reps", "seed")

# A fit that was made from another by the function `maker`. It keeps that step, for `update` to take again.
derived <- function(object, fit, maker, arguments) {
  found <- as_fit(object, fit, stored = !is.null(fit[["stored"]]))
  if (!has_lost_steps(fit)) found$steps <- c(fit[["steps"]], list(list(maker = maker, arguments = arguments)))
  found
}

# An earlier release kept no steps, so a fit that it stored after `assuming` cannot be made again.
has_lost_steps <- function(fit) is.null(fit[["steps"]]) && nzchar(invoke(NULL, "bridge.account", fit))

#' @rdname fit-methods
#' @export
update.bundlereg_fit <- function(object, formula., ..., evaluate = TRUE) {
  call <- object[["call"]]
  if (is.null(call)) fail("This fit has no call to update. Fit the model again.")
  if (has_lost_steps(object)) fail("An earlier release stored this fit without its steps. Fit the model again.")
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  require_named(changes)
  if (!missing(formula.)) call$formula <- updated(formula(object), formula.)
  naming <- if (is.null(object[["variables"]])) "Python" else "R"
  if (naming != getOption("bundlereg.names", "Python")) call$names <- naming
  for (name in names(changes)) call[name] <- changes[name]
  for (step in object[["steps"]]) call <- with_step(call, step, changes)
  if (evaluate) eval(call, parent.frame()) else call
}

# The call within a further step. A change replaces an argument of the step too, since the step would otherwise undo it.
with_step <- function(call, step, changes) {
  overruled <- c(names(step$arguments), if (step$maker == "with_errors") OF_ERRORS)
  for (name in intersect(names(changes), overruled)) step$arguments[name] <- changes[name]
  as.call(c(call("::", quote(bundlereg), as.name(step$maker)), call, step$arguments))
}

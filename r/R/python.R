# Calls into Python, with its warnings and errors as R conditions.

state <- new.env()
PROTOCOL <- 3

bridge <- function() {
  if (is.null(state$bridge)) {
    chosen <- nzchar(Sys.getenv("RETICULATE_PYTHON")) || reticulate::py_available()
    remedy <- if (chosen) {
      "Run `install_bundlereg()`, unset any RETICULATE_PYTHON, and restart R."
    } else {
      "Run `install_bundlereg()`, and restart R."
    }
    found <- tryCatch(imported(chosen), error = function(error) {
      fail("Python cannot load bundlereg. ", remedy, "\n", conditionMessage(error))
    })
    if (found$PROTOCOL != PROTOCOL) fail("The R and Python sides differ in version. ", remedy)
    state$bridge <- found
  }
  state$bridge
}

# From the Python that the user has `chosen`, or else from the package's own environment.
imported <- function(chosen) {
  if (!chosen && reticulate::virtualenv_exists(ENVIRONMENT)) reticulate::use_virtualenv(ENVIRONMENT, required = TRUE)
  reticulate::import("bundlereg.bridge")
}

python <- function(target, path, given = list(), named = list(), matrix = FALSE) {
  answer <- bridge()$call(target, path, to_python(unname(given)), to_python(named))
  for (one in answer$warnings) {
    classes <- c(one$category, one$code, "bundlereg_warning")
    warning(warningCondition(one$text, code = one$code, remedy = one$remedy, class = classes))
  }
  if (!is.null(answer$error)) fail(answer$error[[2]], class = answer$error[[1]])
  from_python(answer$value, matrix)
}

# `...` may hold arguments with and without names.
invoke <- function(.target, .path, ..., .matrix = FALSE) {
  arguments <- list(...)
  named <- has_name(arguments)
  python(.target, .path, arguments[!named], arguments[named], .matrix)
}

has_name <- function(x) if (is.null(names(x))) logical(length(x)) else nzchar(names(x))

fail <- function(..., class = "DataError") {
  stop(errorCondition(paste0(...), class = c(class, "bundlereg_error")))
}

# Calls into Python, with its warnings and errors as R conditions.

state <- new.env()
PROTOCOL <- 2
ENVIRONMENT <- "r-bundlereg"

#' Installation, data and stored fits
#'
#' `install_bundlereg` puts the Python side in the virtual environment `r-bundlereg`. To use another Python, set
#' `RETICULATE_PYTHON`.
#'
#' `save_fit` writes a file that every later release opens, in R or Python. `saveRDS` keeps the same contents, and also
#' the terms that R evaluated, which `predict` needs for new data. Load only files that you trust.
#'
#' @param source The folder of the repository, a wheel, or an address that pip takes.
#' @param python The Python to build on; by default `python3`.
#' @param name A data set, or `NULL` to list them. For `simulated_data`, a model function.
#' @param seed The seed of the shocks.
#' @param fit A fit.
#' @param path A file.
#' @return `simulated_data` gives the `data`, the model's other `arguments`, and the true `params`.
#' @examples
#' bundlereg_data()
#' head(bundlereg_data("tuna"))
#' @export
install_bundlereg <- function(source = ".", python = NULL) {
  if (dir.exists(source)) {
    if (!file.exists(file.path(source, "pyproject.toml"))) {
      fail("`source` must be the folder of the bundlereg repository, a wheel, or an address that pip takes.")
    }
    source <- normalizePath(source)
  }
  if (!reticulate::virtualenv_exists(ENVIRONMENT)) {
    reticulate::virtualenv_create(ENVIRONMENT, if (is.null(python)) Sys.which("python3") else python, packages = FALSE)
  }
  python <- reticulate::virtualenv_python(ENVIRONMENT)
  # R puts the system's libraries first, and another Python would then load the wrong libpython.
  home <- system2(python, c("-c", shQuote("import sys; print(sys.base_prefix)")), stdout = TRUE)
  first <- if (.Platform$OS.type == "unix") paste0("LD_LIBRARY_PATH=", shQuote(file.path(home, "lib")), ":$LD_LIBRARY_PATH")
  status <- system2(python, c("-m pip install --upgrade", shQuote(source)), env = as.character(first))
  if (status != 0) fail("pip could not install the Python side. It needs Python 3.11 or later: name one in `python`.")
  invisible(python)
}

bridge <- function() {
  if (is.null(state$bridge)) {
    chosen <- nzchar(Sys.getenv("RETICULATE_PYTHON")) || reticulate::py_available()
    if (!chosen && reticulate::virtualenv_exists(ENVIRONMENT)) reticulate::use_virtualenv(ENVIRONMENT, required = TRUE)
    found <- tryCatch(reticulate::import("bundlereg.bridge"), error = function(error) {
      fail("Python cannot load bundlereg. Run `install_bundlereg()`, and restart R.\n", conditionMessage(error))
    })
    if (found$PROTOCOL != PROTOCOL) fail("The R and Python sides differ in version. Install both again.")
    state$bridge <- found
  }
  state$bridge
}

python <- function(target, path, given = list(), named = list(), matrix = FALSE) {
  answer <- bridge()$call(target, path, to_python(unname(given)), to_python(named))
  for (one in answer$warnings) {
    warning(warningCondition(one$text, code = one$code, class = c(one$category, one$code, "bundlereg_warning")))
  }
  if (!is.null(answer$error)) fail(answer$error[[2]], class = answer$error[[1]])
  from_python(answer$value, matrix)
}

# `...` may hold arguments with and without names.
invoke <- function(.target, .path, ..., .matrix = FALSE) {
  arguments <- list(...)
  named <- nzchar(if (is.null(names(arguments))) character(length(arguments)) else names(arguments))
  python(.target, .path, arguments[!named], arguments[named], .matrix)
}

fail <- function(..., class = "DataError") {
  stop(errorCondition(paste0(...), class = c(class, "bundlereg_error")))
}

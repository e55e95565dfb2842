# The Python side's installation. It never asks an index for "bundlereg": a package of that name there is not this one.

ENVIRONMENT <- "r-bundlereg"
OLDEST_PYTHON <- "3.11"
# R draws its own plots and reads its own files, so it needs only this one of the Python package's extras.
EXTRAS <- "[lasso]"
# This line runs as the R package is installed, in its folder `r`. So it remembers where the repository is.
INSTALLED_FROM <- normalizePath("..", mustWork = FALSE)
# What a Python says of itself, a line for each fact. One that is far too old can run it too.
PROBE <- paste(
  "import glob, os, sys, sysconfig",
  "setting = sysconfig.get_config_var",
  "home = getattr(sys, 'base_prefix', sys.prefix)",
  "folders = [str(setting('LIBDIR')), str(setting('LIBPL')), home + '/lib']",
  "libraries = [glob.glob(folder + '/libpython3*' + end) for folder in folders for end in ('.so*', '.dylib')]",
  "print('%d.%d' % sys.version_info[:2])",
  "print(home)",
  "print(getattr(sys, '_base_executable', sys.executable))",
  "print(bool(os.name == 'nt' or setting('PYTHONFRAMEWORK') or any(libraries)))",
  sep = "; "
)

#' Installation, data and stored fits
#'
#' `install_bundlereg` puts the Python side in the virtual environment `r-bundlereg`. It builds that again if its Python
#' is broken, too old or not the one that you name, and puts the former one back if the installation fails. To use a
#' Python that already has the package, set `RETICULATE_PYTHON` instead.
#'
#' `save_fit` writes a file that every later release opens, in R or Python. `saveRDS` keeps the same contents, and also
#' the terms that R evaluated, which `predict` needs for new data. Load only files that you trust.
#'
#' @param source The folder of the repository, a wheel, or an address such as `git+https://...`. By default it is the
#'   working directory if that is the repository, and otherwise the place from which the R package was installed.
#' @param python The Python to build on, 3.11 or later. By default the environment keeps its own, or takes the first on
#'   the `PATH` that will do.
#' @param fresh `TRUE` starts again from an empty environment.
#' @param name A data set, or `NULL` to list them. For `simulated_data`, a model function.
#' @param seed The seed of the shocks.
#' @param fit A fit.
#' @param path A file.
#' @return `install_bundlereg` gives the path of the environment's Python. `simulated_data` gives the `data`, the
#'   model's other `arguments`, and the true `params`.
#' @examples
#' bundlereg_data()
#' head(bundlereg_data("tuna"))
#' @export
install_bundlereg <- function(source = NULL, python = NULL, fresh = FALSE) {
  if (!isTRUE(fresh) && !isFALSE(fresh)) fail("`fresh` is TRUE or FALSE.")
  requirement <- as_requirement(if (is.null(source)) usual_source() else source)
  own_python <- reticulate::virtualenv_python(ENVIRONMENT)
  present <- examined(own_python)
  wanted <- chosen_python(python, present)
  is_same <- identical(present[c("version", "home")], wanted[c("version", "home")])
  if (is_same && !fresh) {
    install_in(own_python, requirement, wanted$home)
  } else {
    install_afresh(own_python, requirement, wanted)
  }
  message("The Python side is installed, on Python ", wanted$version, ".")
  if (reticulate::py_available()) message("Restart R to use it.")
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) message("It is used only when RETICULATE_PYTHON is not set.")
  invisible(own_python)
}

is_repository <- function(folder) {
  settings <- file.path(folder, "pyproject.toml")
  file.exists(settings) && 'name = "bundlereg"' %in% readLines(settings, warn = FALSE)
}

# remotes and pak note in the `description` where they found the package.
usual_source <- function(folders = c(".", INSTALLED_FROM), description = utils::packageDescription("bundlereg")) {
  kind <- c(description$RemoteType, "none")[1]
  if (kind == "local") folders <- c(folders, dirname(as.character(description$RemoteUrl)))
  repositories <- Filter(is_repository, folders)
  if (length(repositories)) return(repositories[1])
  address <- description$RemoteUrl
  if (kind == "github" && identical(description$RemoteHost, "api.github.com")) {
    address <- paste("https://github.com", description$RemoteUsername, description$RemoteRepo, sep = "/")
  }
  if (kind %in% c("github", "git", "git2r", "xgit") && !is.null(address)) {
    return(paste0("git+", address, "@", description$RemoteSha))
  }
  fail("The Python side's source was not found. Name the repository's folder, a wheel or a git address, as in ",
       "`install_bundlereg('~/bundlereg')`.")
}

# The source as pip takes it, with the extras.
as_requirement <- function(source) {
  if (!is.character(source) || length(source) != 1 || is.na(source)) fail("`source` is one folder, file or address.")
  address <- sub("^bundlereg *(\\[.*\\])? *@ *", "", source)
  if (grepl("^[a-z+]+://", address)) return(paste0("bundlereg", EXTRAS, " @ ", address))
  is_archive <- utils::file_test("-f", source) && grepl("\\.(whl|tar\\.gz|zip)$", source)
  if (is_archive || is_repository(source)) return(paste0(normalizePath(source), EXTRAS))
  fail("`source` must be the folder of the bundlereg repository, a wheel, or an address such as `git+https://...`, ",
       "and '", source, "' is none of those. A name will not do, because the package is not on PyPI.")
}

# A Python's `version`, `home` and base `program`, or the `fault` for which it will not do.
examined <- function(python) {
  ask <- function() system2(python, c("-c", shQuote(PROBE)), stdout = TRUE, stderr = FALSE)
  facts <- tryCatch(ask(), warning = function(warning) NULL, error = function(error) NULL)
  if (length(facts) != 4) return(list(fault = paste0("'", python, "' does not run as Python.")))
  version <- facts[1]
  if (numeric_version(version) < OLDEST_PYTHON) return(list(fault = paste0("'", python, "' is Python ", version, ".")))
  if (facts[4] != "True") return(list(fault = paste0("'", python, "' has no shared library.")))
  list(version = version, home = facts[2], program = facts[3])
}

chosen_python <- function(python, present) {
  if (is.null(python) && is.null(present$fault)) return(present)
  if (!is.null(python) && (!is.character(python) || length(python) != 1)) fail("`python` is the path of one program.")
  candidates <- if (is.null(python)) pythons_on_path() else path.expand(python)
  faults <- character()
  for (candidate in candidates) {
    found <- examined(candidate)
    if (is.null(found$fault)) return(found)
    faults <- c(faults, found$fault)
  }
  fail("bundlereg needs Python ", OLDEST_PYTHON, " or later, with a shared library. ",
       paste(c(faults, "Install one, and name it in `python`."), collapse = " "))
}

# The default Python of each folder comes before those that go by a version, such as `python3.12`.
pythons_on_path <- function() {
  folders <- strsplit(Sys.getenv("PATH"), .Platform$path.sep, fixed = TRUE)[[1]]
  named <- function(pattern) unlist(lapply(folders, list.files, pattern, full.names = TRUE))
  unique(c(named("^python3?(\\.exe)?$"), named("^python3\\.[0-9]+$")))
}

# An environment cannot be built under another name, so the former one is set aside until the new one works.
install_afresh <- function(own_python, requirement, wanted) {
  folder <- dirname(dirname(own_python))
  aside <- tempfile(paste0(ENVIRONMENT, "-former-"), dirname(folder))
  if (file.exists(folder) && !file.rename(folder, aside)) {
    fail("The environment '", folder, "' is in use. Close other R sessions, restart this one, and try again.")
  }
  works <- FALSE
  on.exit({
    unlink(if (works) aside else folder, recursive = TRUE)
    if (file.exists(aside)) file.rename(aside, folder)
  })
  if (!succeeds(wanted$program, c("-m", "venv", folder), wanted$home)) {
    fail("'", wanted$program, "' could not make an environment. On Debian and Ubuntu it needs python3-venv. Install ",
         "that, or name another Python in `python`.")
  }
  install_in(own_python, requirement, wanted$home)
  works <- TRUE
}

install_in <- function(own_python, requirement, home) {
  pip <- c("-m", "pip", "install", "--disable-pip-version-check")
  steps <- list(
    c(pip, "--upgrade", requirement),
    # pip would keep an earlier copy that has the same version number.
    c(pip, "--quiet", "--force-reinstall", "--no-deps", requirement),
    c("-I", "-c", "import bundlereg.bridge")
  )
  for (step in steps) {
    if (!succeeds(own_python, step, home)) {
      fail("The Python side could not be installed, for the reason above. If the environment is at fault, start ",
           "again with `install_bundlereg(fresh = TRUE)`, or name another Python in `python`.")
    }
  }
}

# R puts the system's libraries first, and a Python from another `home` would then load the wrong libpython.
succeeds <- function(python, arguments, home) {
  libraries <- paste0("LD_LIBRARY_PATH=", shQuote(file.path(home, "lib")), ":$LD_LIBRARY_PATH")
  system2(python, shQuote(arguments), env = if (.Platform$OS.type == "unix") libraries else character()) == 0
}

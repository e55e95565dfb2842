skip_on_os("windows")

# A script that answers as a Python of some `version` would, and notes what it is asked. It installs nothing.
mock_python <- function(folder, version, name = "python3", shared = "True", pip_status = 0) {
  dir.create(file.path(folder, version), showWarnings = FALSE)
  path <- file.path(folder, version, name)
  writeLines(c(
    "#!/bin/sh",
    "PATH=/usr/bin:/bin",
    sprintf("[ \"$1\" = -c ] && printf '%%s\\n' %s '%s' '%s' %s && exit", version, dirname(path), path, shared),
    sprintf("echo \"%s $*\" >> '%s/log'", version, folder),
    "[ \"$2\" = venv ] && mkdir -p \"$3/bin\" && cp \"$0\" \"$3/bin/python\"",
    sprintf("[ \"$2\" = pip ] && exit %d", pip_status),
    "exit 0"
  ), path)
  Sys.chmod(path, "755")
  path
}

# Environments go in a new folder, which has a space in its name and holds an empty wheel.
scratch <- function(test = parent.frame()) {
  folder <- withr::local_tempdir("a folder", .local_envir = test)
  withr::local_envvar(WORKON_HOME = file.path(folder, "envs"), .local_envir = test)
  withr::local_dir(folder, .local_envir = test)
  file.create("b.whl")
  normalizePath(folder)
}

install <- function(...) suppressMessages(install_bundlereg("b.whl", ...))
installed_version <- function() examined(reticulate::virtualenv_python(ENVIRONMENT))$version

test_that("a Python that will not do is refused before anything is made", {
  folder <- scratch()
  expect_error(install(mock_python(folder, "3.9")), "needs Python 3.11.*is Python 3.9", class = "bundlereg_error")
  expect_error(install(mock_python(folder, "3.12", shared = "False")), "has no shared library")
  expect_error(install(file.path(folder, "absent")), "does not run as Python")
  expect_false(file.exists("envs") || file.exists("log"))
})

test_that("an environment with too old a Python gives way to the first on the PATH that will do", {
  folder <- scratch()
  old <- mock_python(folder, "3.9")
  system2(old, c("-m", "venv", file.path("envs", ENVIRONMENT)))
  newer <- mock_python(folder, "3.12", "python3.12")
  withr::with_path(dirname(c(old, newer)), install(), action = "replace")
  expect_equal(installed_version(), "3.12")
  expect_equal(dir("envs"), ENVIRONMENT)
  expect_match(readLines("log"), paste0("--upgrade ", folder, "/b.whl[lasso]"), fixed = TRUE, all = FALSE)
})

test_that("an environment is kept, unless another Python is named, it is broken, or a fresh one is asked for", {
  folder <- scratch()
  first <- mock_python(folder, "3.11")
  second <- mock_python(folder, "3.13")
  own <- install(first)
  is_kept <- function(...) {
    file.create(mark <- file.path(dirname(own), "mark"))
    install(...)
    file.exists(mark)
  }
  expect_true(is_kept())
  expect_true(is_kept(first))
  expect_false(is_kept(second))
  expect_false(is_kept(fresh = TRUE))
  expect_equal(installed_version(), "3.13")
  unlink(own)
  expect_false(is_kept(second))
})

test_that("a failed installation leaves the former environment, or none", {
  folder <- scratch()
  failing <- mock_python(folder, "3.13", pip_status = 1)
  expect_error(install(failing), "could not be installed")
  expect_length(dir("envs"), 0)
  install(mock_python(folder, "3.11"))
  expect_error(install(failing), "could not be installed")
  expect_equal(installed_version(), "3.11")
  expect_equal(dir("envs"), ENVIRONMENT)
})

test_that("the source is found outside the repository, and is never a bare name", {
  folder <- scratch()
  dir.create("bundlereg")
  writeLines('name = "another"', "pyproject.toml")
  for (source in c("bundlereg", "bundlereg==0.3.0", "bundlereg[all]", "absent.whl", ".")) {
    expect_error(install_bundlereg(source), "not on PyPI")
  }
  expect_equal(as_requirement("bundlereg @ git+file:///b"), "bundlereg[lasso] @ git+file:///b")
  expect_error(usual_source(".", list()), "source was not found")
  from_git <- list(RemoteType = "xgit", RemoteUrl = "file:///b", RemoteSha = "abc")
  expect_equal(usual_source(".", from_git), "git+file:///b@abc")
  writeLines('name = "bundlereg"', "bundlereg/pyproject.toml")
  expect_equal(usual_source(c(".", "bundlereg"), list()), "bundlereg")
  expect_equal(usual_source(".", list(RemoteType = "local", RemoteUrl = "bundlereg/r")), "bundlereg")
})

library(testthat)
library(bundlereg)

test_check("bundlereg")

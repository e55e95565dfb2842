# Prints Debian's name for each package in r/DESCRIPTION that is not installed.
fields <- read.dcf("r/DESCRIPTION", c("Imports", "Suggests"))
needed <- trimws(sub("\\(.*\\)", "", unlist(strsplit(fields, ","))))
writeLines(sprintf("r-cran-%s", tolower(setdiff(needed, rownames(installed.packages())))))

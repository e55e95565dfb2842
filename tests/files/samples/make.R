# Writes the R samples of test_files.py. Run it in this directory, in a UTF-8 locale.
sales <- data.frame(
  region = c("NA", "Z\u00fcrich", NA), code = factor(c("007", NA, "012")), units = c(1L, NA, 3L),
  price = c(0.1 + 0.2, NA, 2), week = as.Date(c("2024-01-02", NA, "2024-03-25")), sale = c(TRUE, FALSE, TRUE), row = 1:3
)
# 2^53 + 1, NA and 7, as the bit64 package stores them.
bits <- as.raw(c(0, 32, 0, 0, 0, 0, 0, 1, 128, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7))
sales$id <- structure(readBin(bits, "double", 3, endian = "big"), class = "integer64")
class(sales) <- c("tbl_df", "tbl", "data.frame")
firms <- data.frame(size = c(1.5, 2), row.names = c("a", "b"))
note <- "not a table"
saveRDS(sales, "sales.rds")
save(sales, firms, note, file = "two.rda", compress = "xz")
saveRDS(1:1e10, "sequence.rds")

# One table, in each of R's ordinary ways to write text.
plain <- data.frame(
  region = c("NA", "EU", NA), firm = c(NA, "Nestl\u00e9", "Acme, Inc."), code = c("007", NA, "012"), none = NA,
  price = c(1.5, NA, 1e-5), week = as.Date(c("2024-01-02", NA, "2024-03-25")), sale = c(TRUE, NA, FALSE)
)
write.csv(plain, "write.csv")
write.csv2(plain, "write2.csv", row.names = FALSE)
write.table(plain, "table.txt")
write.table(plain, "table.tsv", sep = "\t")

# `lazy` is stored as numbers, and `spelt` as the text that R makes of them.
numbers <- c(7, NA, 1e5, 123456, 0.1 + 0.2, 1 / 3, -1e-4, 1e15, 1234567890123, NaN, -Inf, 0)
whole <- c(1:9, NA, 123456L, -5L)
spelt <- function(x) vapply(x, as.character, "")
saveRDS(
  data.frame(lazy = as.character(numbers), spelt = spelt(numbers), lazy2 = as.character(whole), spelt2 = spelt(whole)),
  "character.rds"
)

tables <- list(firms = firms, more = list(plain, note))
save(tables, file = "list.rda")
saveRDS(split(firms, c("x", "y")), "list.rds")
counts <- table(c("a", "b", NA), c(1, 2, 2), useNA = "ifany")
model <- glm(mpg ~ wt, data = mtcars[1:5, c("mpg", "wt")])
halve <- function(x) x / 2
ends <- data.frame(day = as.Date("2024-01-02") + c(0.5, Inf, 2913172), at = as.POSIXct("2024-01-02", "Europe/Berlin"))
bytes <- structure(as.raw(1:3), note = "raw")
places <- list(as.environment("package:stats"), .BaseNamespaceEnv, compiler::cmpfun(function(x) lapply(x, function(y) -y)))
save(counts, model, halve, bytes, places, firms, file = "workspace.rda", compress = "xz")
saveRDS(ends, "ends.rds")
save(firms, bytes, file = "raw.rda", ascii = TRUE)

# R on Windows marks cp1252 as Latin-1, or leaves it unmarked.
marked <- unmarked <- "L\x92Or\xe9al \x80"
Encoding(marked) <- "latin1"
saveRDS(data.frame(marked, unmarked), "windows.rds", version = 2)

# Values that SPSS declares missing, an ordered factor, and a time with no zone of its own.
Sys.setenv(TZ = "Europe/Paris")
saveRDS(
  tibble::tibble(
    units = haven::labelled_spss(c(10, -99, 30), na_values = -99),
    stores = haven::labelled_spss(c(1L, 98L, 99L), na_range = c(90, Inf)),
    region = haven::labelled_spss(c("north", "?", "south"), na_values = "?"),
    size = factor(c("small", "large", "medium"), c("small", "medium", "large"), ordered = TRUE),
    day = as.POSIXct(c("2020-03-01", "2020-07-01", NA))
  ),
  "declared.rds"
)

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

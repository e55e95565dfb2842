# Writes model_matrix.csv, which test_habits.py compares with. From the repository's root:
#
#     Rscript tests/formula/model_matrix.R
#
# Each design is summed up by its rank, by what it leaves unexplained of the log shares, and by its sum of squares.

library(splines)

cars <- read.csv("bundlereg/datasets/files/automobiles.csv.gz")
cars <- within(cars, {
  code <- product %% 7
  thrifty <- mpd > 2
  big <- product * 1e4
  date <- as.Date(paste0(year, "-01-01"))
  launch <- as.Date("1969-03-01")
  scale <- mpg
  log <- space
})

right_sides <- c(
  "hpwt + space - 1", "hpwt + -1", "hpwt - 0", "0 + hpwt + 1", "hpwt/space", "region/hpwt", "(region + air)/hpwt",
  "hpwt %in% region", "region + hpwt %in% region", "hpwt %in% (region + air)", "space * hpwt %in% region",
  "(hpwt + space + region)^30", "(hpwt * space + mpd)^2 - hpwt:mpd", "I(hpwt^2)^2", "I(1 - hpwt^2)", "I(1 + -hpwt^2)",
  "I(2^hpwt^2)", "I(year^-1)", "I(year^6)", "I(big * big * big)", "0 + big:I(big + 1):I(big + 2)",
  "0 + poly(big, 3, raw = TRUE)", "I(2 + -thrifty)", "I(thrifty - (hpwt > 0.4))", "exp(thrifty)", "I(code & air)",
  "I(code | air)", "I(hpwt & air)", "I(!code == 1)", "I(region %in% c('US', 'JP'))", "I(!code %in% c(1, 2))",
  "I(code %in% 3)", "log(hpwt, 10)", "log(hpwt, base = 2)", "log(hpwt, year)", "log (hpwt)",
  "sign(space - 1.3) + floor(mpd) + ceiling(mpg) + trunc(price)", "round(ifelse(air, hpwt, space), digits = 1)",
  "sin(2 * pi * year / 7) + asinh(hpwt)", "pmax(hpwt, 0.4, space / 3)", "poly(hpwt, 2L)", "poly(hpwt, 2, raw = T)",
  "poly(hpwt, 2, raw = F)", "bs(hpwt, knots = c(0.3, 0.5))", "scale(hpwt, center = FALSE)",
  "I(scale(hpwt) * scale(hpwt))", "scale(scale) + log(log)", "factor(region, levels = c('US', 'EU', 'JP'))",
  "factor(code * 10 + air)", "ifelse(air == 1, 'yes', 'no')", "ifelse(hpwt > 0.4, region, 'low'):space",
  "as.double(thrifty)", "as.numeric(date)", "as.integer(date)", "I(date - 1000)", "I(date > '1980-06-01')",
  "I(date - launch)", "I((date - launch) / 365)", "I(date - launch > 3000)", "poly(date, 2)", "factor(date)"
)

summed_up <- function(right_side) {
  x <- model.matrix(as.formula(paste("~", right_side)), cars)
  factored <- qr(x)
  unexplained <- sum(qr.resid(factored, log(cars$share))^2)
  numbers <- lapply(list(unexplained = unexplained, squares = sum(x^2)), sprintf, fmt = "%.12g")
  data.frame(right_side, rank = factored$rank, numbers)
}

output <- file("tests/formula/model_matrix.csv", "w")
writeLines(paste("# Written by model_matrix.R with R", getRversion()), output)
write.csv(do.call(rbind, lapply(right_sides, summed_up)), output, row.names = FALSE, quote = 1)
close(output)

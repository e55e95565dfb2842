# Plots, in R's own graphics.

# As in Python, a counterfactual's plot shows the firms concerned and then those that move most, up to this many.
MOST_FIRMS <- 25
# A heat map of up to this many rows has the number written in each cell.
MOST_WITH_NUMBERS <- 12

#' @rdname fit-methods
#' @export
plot.bundlereg_fit <- function(x, parm = setdiff(names(coef(x)), c("Intercept", "(Intercept)")), level = 0.95, ...) {
  table <- tidy(x, conf.level = level)
  table <- table[match(names(coef(x)[parm]), table$term), ]
  if (anyNA(table$term)) fail("`parm` must name some of the coefficients: ", toString(names(coef(x)), width = 200), ".")
  marks <- if (is.null(table[["note"]])) "" else table$note
  table[nzchar(marks), c("estimate", "conf.low", "conf.high")] <- NA
  draw_estimates(table, level, list(...), marks)
  invisible(x)
}

#' @rdname result-methods
#' @export
plot.bundlereg_counterfactual <- function(x, ..., kind = c("firms", "distribution")) {
  if (match.arg(kind) == "distribution") return(price_histogram(x, list(...)))
  table <- x[["price_changes"]]
  if (is.null(table)) solved(x) # which says why there is none
  if (!nrow(table)) fail("No market was solved, so there is no price change to plot.")
  is_other <- table$group == "other firms"
  ranked <- order(is_other, -abs(table$percent))
  shown <- utils::head(ranked[table$shown[ranked]], MOST_FIRMS)
  ends <- cbind(table[["firm_percent_lower"]], table[["firm_percent_upper"]])
  title <- if (is.null(ends)) "Change in mean price (%)" else "Change in mean price (%), with 95% interval"
  hollow <- is_other[shown] & !all(is_other)
  interval_chart(table$percent[shown], table$firm[shown], ends[shown, , drop = FALSE], list(...), title, hollow)
  if (any(hollow)) side_note(paste("Filled:", toString(unique(table$group[!is_other]))), adj = 0)
  if (nrow(table) > length(shown)) side_note(sprintf("%d of %d firms", length(shown), nrow(table)))
  invisible(x)
}

# `hist` takes no weights, so each bar's height is replaced by its part of the units.
price_histogram <- function(x, given) {
  changes <- stats::setNames(python(solved(x), "_leading_changes"), c("percent", "units", "firms"))
  if (!length(changes$percent)) fail("No market was solved, so there is no price change to plot.")
  bars <- graphics::hist(changes$percent, breaks = 20, plot = FALSE)
  bar <- findInterval(changes$percent, bars$breaks, left.open = TRUE, all.inside = TRUE)
  bars$counts <- 100 * tapply(changes$units, factor(bar, seq_along(bars$mids)), sum, default = 0) / sum(changes$units)
  title <- paste("Change in price (%):", changes$firms)
  usual <- list(x = bars, main = "", xlab = title, ylab = "Units sold before (%)")
  do.call(graphics::plot, utils::modifyList(usual, given), quote = TRUE)
  invisible(x)
}

#' @rdname result-methods
#' @export
plot.bundlereg_report <- function(x, parm, level = 0.95, ...) {
  table <- tidy(x, conf.int = TRUE, conf.level = level)
  if (missing(parm)) parm <- unique(table$term)
  # A row may be asked for by the title that `labels` gave it, which several terms can share.
  titles <- unlist(x[["recipe"]]$arguments[["labels"]])[table$term]
  is_titled <- titles %in% setdiff(parm, table$term)
  table$term[is_titled] <- titles[is_titled]
  draw_estimates(table[rows_named(table, parm), ], level, list(...))
  invisible(x)
}

draw_estimates <- function(table, level, given, marks = "") {
  title <- sprintf("Estimate and %g%% interval", 100 * level)
  ends <- as.matrix(table[c("conf.low", "conf.high")])
  interval_chart(table$estimate, row_titles(table), ends, given, title, marks = marks)
}

#' @rdname result-methods
#' @export
plot.bundlereg_sensitivity <- function(x, parm, ...) {
  figures <- figures_of(x)
  if (missing(parm)) parm <- c(intersect("median own elasticity", figures), figures)[1]
  if (length(parm) != 1 || !parm %in% figures) fail("`parm` is one of the columns: ", toString(figures), ".")
  has_failed <- startsWith(x$note, "Failed")
  has_warned <- nzchar(x$note) & !has_failed
  marks <- ifelse(has_failed, "failed", "")
  interval_chart(x[[parm]], x$variant, NULL, list(...), parm, has_warned, marks, line_at = x[[parm]][1])
  if (any(has_warned)) side_note("Hollow: with a warning", adj = 0)
  invisible(x)
}

# A dot for each value, from the top down, on a line between any `ends`. `given` has the user's arguments.
# A row's mark is a word that says why it has no dot.
interval_chart <- function(values, labels, ends, given, title, hollow = FALSE, marks = "", line_at = 0) {
  unknown <- setdiff(names(given), c(names(formals(graphics::dotchart)), names(graphics::par()), "sub"))
  do.call(require_none, c("plot", given[unknown]))
  upwards <- rev(seq_along(values))
  step <- rows_per_label(length(values))
  labels <- paste0(shorten_labels(as.character(labels)), ifelse(nzchar(marks), paste0(" (", marks, ")"), ""))
  labels[(seq_along(labels) - 1) %% step != 0] <- ""
  limits <- range(values, ends, line_at, finite = TRUE)
  symbols <- ifelse(rep_len(hollow, length(values)), 1, 19)
  usual <- list(x = unname(values)[upwards], labels = labels[upwards], pch = symbols[upwards],
                xlim = limits, xlab = title)
  do.call(graphics::dotchart, utils::modifyList(usual, given), quote = TRUE)
  if (!is.null(ends)) {
    edges <- graphics::par("usr") # an interval without an end runs to the edge
    graphics::segments(pmax(ends[, 1], edges[1]), upwards, pmin(ends[, 2], edges[2]))
  }
  graphics::abline(v = line_at, lty = 3)
  if (step > 1) side_note(sprintf("One in %d is labelled", step), adj = 0.5)
}

# How many rows of a dot chart one line of text covers. The chart leaves about two rows empty.
rows_per_label <- function(rows) {
  ceiling((rows + 2) * graphics::par("csi") / graphics::par("pin")[2])
}

# Labels lose their middle until they leave most of the figure to the data. Any that become alike are numbered.
shorten_labels <- function(labels) {
  room <- 0.45 * graphics::par("fin")[1]
  short <- labels
  kept <- max(nchar(labels)) %/% 2
  while (kept > 3 && max(graphics::strwidth(short, "inches")) > room) {
    kept <- kept - 1
    cut <- paste0(substr(labels, 1, kept), "...", substring(labels, nchar(labels) - kept + 1))
    short <- make.unique(ifelse(nchar(cut) < nchar(labels), cut, labels), sep = " #")
  }
  short
}

side_note <- function(text, adj = 1) graphics::mtext(text, adj = adj, cex = 0.8 * graphics::par("cex"))

#' Plots of elasticities and of the flexible model's mapping
#'
#' `plot_elasticities` draws a heat map of [elasticities()] in a market or by groups, and with neither a histogram of
#' the own elasticities. `plot_mapping` draws the nesting parameter of [fil()] against proximity.
#'
#' @param fit A fit.
#' @param market,by As for `elasticities`.
#' @param column The column of proximities, by default the first.
#' @param level That of the pointwise interval.
#' @param ... Arguments of `hist`, `image` or `plot`, such as `main`.
#' @return What was drawn, invisibly.
#' @examples
#' data <- simulated_data(logit_demand)$data[1:600, ]
#' fit <- logit_demand(share ~ price | hausman_iv, data, absorb = "brand")
#' plot_elasticities(fit, by = ~ firm)
#' @export
plot_elasticities <- function(fit, market = NULL, by = NULL, ...) {
  if (!is.null(market) || !is.null(by)) return(heat_map(elasticities(fit, market, by = by), list(...)))
  own <- own_elasticities(fit)
  usual <- list(x = own, main = "", xlab = "Own-price elasticity", ylab = "Products")
  do.call(graphics::hist, utils::modifyList(usual, list(...)), quote = TRUE)
  invisible(own)
}

# Own elasticities are far larger than the others, so they are grey and do not set the scale of colours.
heat_map <- function(values, given) {
  places <- seq_len(nrow(values))
  cross <- values
  diag(cross) <- NA
  limit <- max(abs(cross), .Machine$double.eps, na.rm = TRUE)
  labels <- shorten_labels(rownames(values))
  room <- max(graphics::strwidth(labels, "inches")) / graphics::par("csi") + 1.5 # in lines of text
  before <- graphics::par(mar = c(room + 2, room + 2, 3, 1))
  on.exit(graphics::par(before))
  colours <- grDevices::colorRampPalette(c("#d6604d", "white", "#4393c3"))(51)
  usual <- list(x = places, y = places, z = t(cross), zlim = c(-limit, limit), ylim = c(nrow(values) + 0.5, 0.5),
                col = colours, axes = FALSE, xlab = "", ylab = "")
  do.call(graphics::image, utils::modifyList(usual, given), quote = TRUE)
  graphics::rect(places - 0.5, places - 0.5, places + 0.5, places + 0.5, col = "grey85", border = NA)
  for (side in 1:2) graphics::axis(side, places, labels, las = 2, tick = FALSE)
  graphics::mtext(c("Price of", "Quantity of"), side = 1:2, line = room + 0.5)
  side_note(sprintf("The deepest blue is %.2g; red is negative", limit))
  if (nrow(values) <= MOST_WITH_NUMBERS) {
    numbers <- sprintf(if (limit < 0.1) "%.3f" else "%.2f", values)
    size <- min(1, 0.8 / max(graphics::strwidth(numbers))) # a cell is one unit wide
    graphics::text(col(values), row(values), numbers, cex = size)
  }
  invisible(values)
}

#' @rdname plot_elasticities
#' @export
plot_mapping <- function(fit, column = NULL, level = 0.95, ...) {
  table <- mapping(fit, column, alpha = 1 - level)
  usual <- list(x = table$proximity, y = table$mu, type = "l", ylim = range(table[-1], 0, finite = TRUE),
                xlab = "Proximity (1 is identical)", ylab = "Nesting parameter of a pair")
  do.call(graphics::plot, utils::modifyList(usual, list(...)), quote = TRUE)
  graphics::matlines(table$proximity, table[c("lower", "upper")], lty = 2, col = "black")
  graphics::abline(h = 0, lty = 3)
  side_note(sprintf("Dashed: %g%% pointwise interval", 100 * level))
  invisible(table)
}

# A formula as text for Python, with the terms that only R can evaluate turned into columns.

OPERATORS <- c("~", "|", "+", "-", "*", "/", ":", "^", "(", "%in%")
BUILDERS <- c("blp", "nest_sums", "differentiation", "hausman", "cost_sums")
# These mean the same in Python, which can also take their derivatives in price.
SHARED <- c("I", "(", "+", "-", "*", "/", "^", "<", ">", "<=", ">=", "==", "!=", "&", "!", "log", "log1p", "exp",
            "sqrt", "abs", "pmin", "pmax", "ifelse")
OUTERMOST <- c("factor", "as.factor", "C", "poly", "scale")

spelt <- function(code) paste(trimws(deparse(code, 500L, backtick = TRUE)), collapse = " ")
readable <- function(code) gsub("`", "", paste(trimws(deparse(code, 500L)), collapse = " "))
head_of <- function(code) if (is.call(code) && is.name(code[[1]])) as.character(code[[1]]) else ""

with_arguments <- function(code, change, which = seq_along(code)[-1]) {
  for (k in which) code[[k]] <- change(code[[k]])
  code
}

# Gives the `text`, the `terms` that `add_terms` must add to a table, and the `variables`. Those are R's labels for the
# parts that the formula's operators join, by their text.
translate <- function(formula, data, price, kept = character()) {
  if (is.character(formula)) return(list(text = formula, terms = list(), variables = variables_in(formula)))
  if (!inherits(formula, "formula")) fail("The first argument is a formula, such as `share ~ price + x | z`.")
  scope <- environment(formula)
  terms <- list()
  variables <- character()

  is_shared <- function(code, outermost) {
    if (is.name(code)) return(as.character(code) %in% c(names(data), kept, "."))
    if (!is.call(code)) return(TRUE)
    own <- head_of(code) %in% OUTERMOST && outermost && (length(code) == 2 || head_of(code) %in% c("C", "poly"))
    (own || head_of(code) %in% SHARED) && all(vapply(as.list(code)[-1], is_shared, TRUE, FALSE))
  }

  value_of <- function(code, sloped, outermost = FALSE) {
    if (is_shared(code, outermost) || head_of(code) == "C") return(code)
    if (sloped && price %in% all.vars(code)) {
      if (head_of(code) %in% SHARED) return(with_arguments(code, function(part) value_of(part, TRUE)))
      fail("`", readable(code), "` involves price, and R would evaluate it without its derivative. Write it with ",
           "arithmetic, `log`, `exp`, `sqrt` or `poly`.", class = "FormulaError")
    }
    if (is.name(code) && !is.atomic(get0(as.character(code), scope, ifnotfound = list()))) return(code)
    value <- evaluate(code, data, scope)
    if (length(value) == 1 && !outermost) return(as.vector(value))
    if (NROW(value) != nrow(data) || (NCOL(value) > 1 && !outermost)) {
      fail("`", readable(code), "` must give one value for each row.", class = "FormulaError")
    }
    labels <- paste0(readable(code), if (NCOL(value) > 1) seq_len(NCOL(value)))
    terms[[readable(code)]] <<- remembered(code, value, labels, data, scope)
    columns <- lapply(labels, as.name)
    if (length(columns) == 1) columns[[1]] else call("(", Reduce(function(a, b) call("+", a, b), columns))
  }

  variable_of <- function(code, sloped) {
    if (is.call(code) && spelt(code[[1]]) %in% c("offset", "stats::offset")) refuse_offset(code)
    sent <- value_of(code, sloped, TRUE)
    term <- terms[[readable(code)]]
    if (length(term$labels) > 1) {
      suffixes <- if (is.null(colnames(term$value))) seq_along(term$labels) else colnames(term$value)
      variables[paste0("`", term$labels, "`")] <<- paste0(spelt(code), suffixes)
    } else {
      variables[spelt(sent)] <<- spelt(code)
    }
    sent
  }

  term_of <- function(code, sloped) {
    if (head_of(code) %in% c("~", "|")) {
      # What follows the last sign of a formula with instruments needs no derivative.
      code[[2]] <- term_of(code[[2]], sloped)
      is_sloped <- sloped && head_of(code) == "~"
      return(with_arguments(code, function(part) term_of(part, is_sloped), seq_along(code)[-(1:2)]))
    }
    if (head_of(code) %in% OPERATORS) return(with_arguments(code, function(part) term_of(part, sloped)))
    if (head_of(code) %in% BUILDERS) {
      unnamed <- which(!has_name(code))[-1]
      argument_of <- function(part) if (head_of(part) %in% BUILDERS) part else value_of(part, FALSE, TRUE)
      return(with_arguments(code, argument_of, unnamed))
    }
    variable_of(code, sloped)
  }

  code <- formula
  attributes(code) <- NULL
  if (length(code) != 3) fail("The formula needs the share on its left, as in `share ~ price`.", class = "FormulaError")
  if (head_of(code[[2]]) == "~") {
    # In fixest's form, `share ~ x | price ~ z`, the endogenous terms come before the second sign.
    code[[2]][[2]] <- value_of(code[[2]][[2]], FALSE)
    right <- code[[2]][[3]]
    sloped_term <- function(part) term_of(part, TRUE)
    code[[2]][[3]] <- if (head_of(right) == "|") with_arguments(right, sloped_term) else sloped_term(right)
    code[[3]] <- term_of(code[[3]], FALSE)
  } else {
    code[[2]] <- value_of(code[[2]], FALSE)
    code[[3]] <- term_of(code[[3]], TRUE)
  }
  list(text = spelt(code), terms = terms, variables = variables)
}

refuse_offset <- function(code) {
  term <- readable(code[[length(code)]])
  fail("`", readable(code), "` is not supported. Write the term as a regressor, and hold its coefficient, as in ",
       "`fixed = c(", if (is.name(code[[length(code)]])) term else "x", " = 1)`.", class = "FormulaError")
}

# The variables of a formula that was given as text, if R can read it.
variables_in <- function(text) {
  parts <- function(code) if (head_of(code) %in% OPERATORS) unlist(lapply(as.list(code)[-1], parts)) else spelt(code)
  stats::setNames(nm = tryCatch(parts(str2lang(text)), error = function(error) character()))
}

# The variables' labels as `lm` starts their coefficients' names. Python counts true as one, and `lm` as a level.
lm_labels <- function(variables, table) {
  first_row <- table[1, , drop = FALSE]
  is_logical <- function(text) {
    value <- tryCatch(suppressWarnings(eval(str2lang(text), first_row, baseenv())), error = function(error) NULL)
    is.logical(value)
  }
  variables <- variables[!duplicated(names(variables))]
  labels <- Map(function(label, text) paste0(label, if (is_logical(text)) "TRUE"), variables, names(variables))
  c(labels, list(`1` = "(Intercept)"))
}

# The share and the regressors, without instruments or absorbed effects.
regressors_of <- function(formula) {
  first_of <- function(code) if (head_of(code) == "|") first_of(code[[2]]) else code
  # In text, `C(x)` is Python's name for `factor(x)`.
  in_r <- function(code) {
    if (head_of(code) == "C" && length(code) == 2) code[[1]] <- quote(factor)
    if (head_of(code) %in% OPERATORS) with_arguments(code, in_r) else code
  }
  left <- formula[[2]]
  right <- first_of(formula[[3]])
  if (head_of(left) == "~") {
    # In fixest's form, `share ~ x | store | price ~ z`, the endogenous terms come before the second sign.
    right <- call("+", first_of(left[[3]]), left[[3]][[3]])
    left <- left[[2]]
  }
  stats::as.formula(call("~", left, in_r(right)), environment(formula))
}

evaluate <- function(code, data, scope) {
  tryCatch(eval(code, data, scope), error = function(error) {
    fail("Cannot evaluate `", readable(code), "`: ", conditionMessage(error), class = "FormulaError")
  })
}

# A term that depends on other rows, as `x - mean(x)` does, keeps its inputs and its values.
remembered <- function(code, value, labels, data, scope) {
  term <- list(code = stats::makepredictcall(value, code), labels = labels, scope = scope, value = value)
  agrees <- function(rows) {
    part <- data[rows, , drop = FALSE]
    again <- tryCatch(suppressWarnings(eval(term$code, part, scope)), error = function(error) NULL)
    before <- if (is.matrix(value)) value[rows, ] else value[rows]
    isTRUE(all.equal(as.vector(again), as.vector(before), check.attributes = FALSE))
  }
  half <- seq_len(nrow(data)) <= nrow(data) / 2
  term$by_row <- agrees(which(half)) && agrees(which(!half)) && agrees(seq(1, nrow(data), 7))
  term$inputs <- as.list(data[intersect(all.vars(code), names(data))])
  term
}

# For a new fit, even a term that depends on other rows `is_afresh`.
add_terms <- function(data, terms, is_afresh = FALSE) {
  for (term in terms) {
    inputs <- as.list(data[intersect(names(term$inputs), names(data))])
    is_same <- nrow(data) == NROW(term$value) && identical(inputs, term$inputs)
    value <- if (is_same) term$value else evaluate(term$code, data, term$scope)
    if (!is_same && !is_afresh && !(term$by_row && agrees_beside_the_fitted(term, inputs, value))) {
      fail("`", readable(term$code), "` depends on other rows, or on something that has changed since the fit, so it ",
           "cannot be evaluated on new data. Put it in a column of both tables.", class = "FormulaError")
    }
    if (inherits(value, "AsIs")) class(value) <- setdiff(class(value), "AsIs")
    for (k in seq_along(term$labels)) data[[term$labels[k]]] <- if (is.matrix(value)) as.vector(value[, k]) else value
  }
  data
}

# Whether the new rows and the fitted ones both keep their values when they are evaluated as one table. Parts of the
# fitted data can agree by chance, as when they all have one median.
agrees_beside_the_fitted <- function(term, inputs, value) {
  plain <- function(values) as.matrix(if (is.matrix(values)) unclass(values) else as.vector(values))
  together <- function() plain(eval(term$code, rbind(list2DF(term$inputs), list2DF(inputs)), term$scope))
  found <- tryCatch(suppressWarnings(together()), error = function(error) NULL)
  isTRUE(all.equal(found, rbind(plain(term$value), plain(value)), check.attributes = FALSE))
}

# These arguments take a column's name as it stands, without the backticks that a formula puts round an odd one.
ONE_COLUMN <- c("product", "firm", "price", "size", "budget", "category", "group")

# A one-sided formula in another argument: a list of terms, or else their text.
as_argument <- function(name, value) {
  if (name == "remove_bundles" && is.function(value)) {
    # The rule gets a vector. Its NA would reach Python as true.
    return(function(bundle) if (anyNA(answer <- value(unlist(bundle)))) "NA" else answer)
  }
  if (is.list(value) && !is.object(value)) return(lapply(value, function(part) as_argument("", part)))
  if (!inherits(value, "formula")) return(if (name == "cluster" && is.atomic(value)) unname(value) else value)
  parts <- function(code) {
    if (head_of(code) == "+" && length(code) == 3) c(parts(code[[2]]), parts(code[[3]])) else readable(code)
  }
  listed <- c("market", "absorb", "cluster", "nests", "proximity", "nesting", "lognormal", "by", "terms")
  code <- value[[length(value)]]
  if (name %in% listed) parts(code) else if (name %in% ONE_COLUMN) readable(code) else spelt(code)
}

# Arguments whose formulas list columns, with those as text.
with_columns <- function(arguments) {
  lapply(arguments, function(value) if (inherits(value, "formula")) as_argument("by", value) else value)
}

# As `update.formula`, for each of the parts between the signs `|` and `~`.
updated <- function(old, new) {
  parts <- function(code) if (head_of(code) %in% c("|", "~")) c(parts(code[[2]]), parts(code[[3]])) else list(code)
  new <- stats::as.formula(new)
  if (length(new) == 2) new <- stats::as.formula(call("~", quote(.), new[[2]]), environment(new))
  before <- parts(old)
  place <- 0
  fill <- function(code) {
    if (head_of(code) %in% c("|", "~")) return(with_arguments(code, fill))
    place <<- place + 1
    if (!"." %in% all.vars(code) || place > length(before)) return(code)
    if (identical(code, quote(.))) return(before[[place]])
    stats::update.formula(call("~", before[[place]]), call("~", code))[[2]]
  }
  shape <- if (length(parts(new)) < length(before) && "." %in% all.vars(new[[3]])) {
    # Parts that the new formula leaves out stay as they were.
    given <- c(parts(new), rep(list(quote(.)), length(before)))
    copy <- function(code) {
      if (head_of(code) %in% c("|", "~")) return(with_arguments(code, copy))
      place <<- place + 1
      given[[place]]
    }
    copy(old)
  } else {
    new
  }
  place <- 0
  structure(fill(shape), class = "formula", .Environment = environment(old))
}

"""The short, ivreg, fixest and linearmodels ways to write a formula, reduced to one specification."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from bundlereg.errors import FormulaError, listing
from bundlereg.formula.language import habits
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.spelling import split, tokens
from bundlereg.formula.language.terms import Term, expression, is_intercept, parse, variables, without_intercept
from bundlereg.notes import Notes

Effects = tuple[tuple[str, ...], ...]

_EXAMPLE = "for example `share ~ price + x | z`"


@dataclass(frozen=True)
class Specification:
    """What a formula says. `instruments` are the excluded ones; each absorbed effect is a tuple of columns.

    A formula that `is_short` has only instruments after its `|`, where fixest would have effects.
    """

    share: str
    regressors: tuple[Term, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    absorb: Effects = ()
    is_short: bool = False


def read(formula: str, price: str, columns: Collection[str], notes: Notes, absorb: Sequence[str] = ()) -> Specification:
    """Read any of the accepted forms, and add the `absorb` argument's effects to the formula's own.

    `price` names the price column, which the short form takes as endogenous.
    """
    specification = _read(formula, price, columns, notes)
    return replace(specification, absorb=tuple(dict.fromkeys(specification.absorb + _absorbed(absorb, columns))))


def without_instruments(formula: str, price: str, columns: Collection[str]) -> tuple[str, str, Effects]:
    """The name of the share column, a formula of the regressors alone, and the absorbed effects."""
    specification = read(formula, price, columns, Notes.quiet())
    share = expression(specification.share)
    if not isinstance(share, ast.Name):
        raise FormulaError(f"To simulate, the left side must name the column to write, not `{specification.share}`.")
    return share.id, f"`{share.id}` ~ {_spelt(specification.regressors)}", specification.absorb


def _read(formula: str, price: str, columns: Collection[str], notes: Notes) -> Specification:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, {_EXAMPLE}. It comes first, and the data second.")
    left, *right = split(formula, "~")
    # The left side is arithmetic throughout, as if it stood in `I()`.
    share = from_r(f"I({left})", columns, notes)[2:-1]
    right = [from_r(side, columns, notes) for side in right]
    if not share or not right:
        raise FormulaError(f"`{formula}` needs the share, then `~`, then the regressors, {_EXAMPLE}.")
    expression(share)
    sides = [split(side, "|") for side in right]
    if not all(all(parts) for parts in sides):
        raise FormulaError(f"`{formula}` has nothing on one side of a `~` or `|`. Fill it in or remove the sign.")
    bracket = _bracket(right[0])
    match sides:
        case [[_]] if bracket:
            return _explicit(share, *bracket)
        case _ if bracket:
            raise FormulaError(
                f"`{formula}` mixes `[price ~ z]` with `|`. Use one of the two, and name fixed effects in `absorb=`."
            )
        case [[regressors]]:
            return Specification(share, parse(regressors))
        case [[regressors, instruments]]:
            return _two_parts(share, parse(regressors), instruments, price)
        case [[exogenous, endogenous], [instruments]]:
            return _explicit(share, exogenous, endogenous, instruments)
        case [[exogenous, effects, endogenous], [instruments]]:
            return replace(_explicit(share, exogenous, endogenous, instruments), absorb=_effects(effects, columns))
        case [[a, b, c]]:
            raise FormulaError(
                f"`{formula}` has three parts, which ivreg and fixest read differently. "
                f"If `{b}` is endogenous and `{c}` are its instruments, write `{share} ~ {a} + [{b} ~ {c}]`. "
                f"If `{b}` are fixed effects, write `{share} ~ {a} | {b} | {price} ~ {c}`."
            )
    raise FormulaError(
        f"`{formula}` has too many `~` or `|`. Write `share ~ price + x | z`, or `share ~ x | store | price ~ z`."
    )


def _absorbed(names: Sequence[str], columns: Collection[str]) -> Effects:
    """Read the `absorb` argument: each entry is a column, or an interaction `a:b` (fixest's `a^b`)."""
    effects: list[tuple[str, ...]] = []
    for name in names:
        if not isinstance(name, str):
            raise FormulaError(f"`absorb` takes column names, not {type(name).__name__}. Put the values in a column.")
        if name in columns:
            effects.append((name,))
        else:
            effects += _effects(from_r(name.strip().removeprefix("~"), columns, Notes.quiet()), columns)
    return tuple(effects)


def _effects(text: str, columns: Collection[str]) -> Effects:
    def column(word: str) -> str:
        name = word[2:-1].strip() if word.startswith("C(") and word.endswith(")") else word
        if name.startswith("Q(") and isinstance(quoted := expression(name), ast.Name):
            return quoted.id
        if habits.stata_prefix(name, columns):
            raise FormulaError(f"Cannot absorb `{word}`. Write the column's name alone, without Stata's prefix.")
        if name not in columns and {"*", "/", "[", "("} & {token for token, _ in tokens(name)}:
            raise FormulaError(
                f"Cannot absorb `{word}`. An absorbed effect is a column, or `a:b` for each pair of levels. Write "
                "slopes as regressors, `C(a):x`, and put a name with symbols in backticks."
            )
        return name.strip("` ")

    return tuple(
        tuple(column(word) for part in split(effect, ":") for word in split(part, "^"))
        for effect in split(text, "+")
        if effect != "0"
    )


def _bracket(text: str) -> tuple[str, str, str] | None:
    """Split `x + [price ~ z]` into its exogenous, endogenous and instrument parts."""
    summands = split(text, "+")
    outside = []
    inside = []
    for summand in summands:
        block, *removed = split(summand, "-")
        if block.startswith("[") and block.endswith("]"):
            inside.append(split(block[1:-1], "~"))
            summand = " - ".join(["", *removed]) if removed else ""
        outside.append(summand)
    if not inside:
        return None
    if len(inside) > 1 or len(inside[0]) != 2 or not all(inside[0]):
        raise FormulaError(f"`{text}` must hold one block of the form `[endogenous ~ instruments]`.")
    return " + ".join(filter(None, outside)) or "1", inside[0][0], inside[0][1]


def _explicit(share: str, exogenous: str, endogenous: str, instruments: str) -> Specification:
    included = parse(exogenous)
    instrumented = without_intercept(parse(endogenous))
    excluded = without_intercept(parse(instruments))
    if both := [term for term in instrumented if term in included + excluded]:
        raise FormulaError(f"`{listing(both)}` is listed as endogenous and also as exogenous. Keep it in one place.")
    if not excluded:
        raise FormulaError(f"`{instruments}` names no instrument. List at least one, {_EXAMPLE}.")
    regressors = tuple(sorted(instrumented + included, key=lambda term: term.degree))
    return Specification(share, regressors, instrumented, tuple(term for term in excluded if term not in included))


def _two_parts(share: str, regressors: tuple[Term, ...], text: str, price: str) -> Specification:
    words = list(tokens(text))
    dot = (".", 0) in words
    if dot:
        text = "".join(_spelt(regressors) if word == (".", 0) else word[0] for word in words)
    listed = parse(text)
    if dot or set(without_intercept(listed)) & set(regressors):
        endogenous = tuple(term for term in regressors if term not in listed)
        return Specification(share, regressors, endogenous, tuple(term for term in listed if term not in regressors))
    if not without_intercept(listed):
        raise FormulaError(f"`{text}` names no instrument. List at least one, or remove the `|` for least squares.")
    endogenous = tuple(term for term in regressors if price in variables([term]))
    return Specification(share, regressors, endogenous, without_intercept(listed), is_short=True)


def _spelt(terms: Sequence[Term]) -> str:
    """Formula text that gives these terms."""
    marks = {"lookup": "`{}`", "python": "{{{}}}", "literal": "{}"}
    texts = [
        ":".join(marks[f.eval_method.value].format(f.expr) for f in term.factors) for term in without_intercept(terms)
    ]
    return " + ".join(["1" if any(map(is_intercept, terms)) else "0", *texts])

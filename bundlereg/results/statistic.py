"""A user's statistic: any function of a result, or an expression in its parameters, as one series of numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceError, ConvergenceWarning, DataError, listing
from bundlereg.families.drawn import Drawn
from bundlereg.inference.spread import VALUES, Answer, Question
from bundlereg.notes import as_errors

#: Expressions in the parameters' names: one, several, or several by label.
Texts = str | Sequence[str] | Mapping[str, str]
#: What an expression may call.
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "np": np}
#: The name under which an expression finds the parameters' values, by place.
_PARAMS = "_params"


@dataclass(frozen=True)
class Statistic:
    """A `function` of a result, and its `value` at the estimate. If it was text, it has the parameters it `named`."""

    function: Callable[[Any], Any]
    value: Any
    named: tuple[str, ...] | None

    @classmethod
    def read(cls, given: Any, res: Any) -> "Statistic":
        if callable(given):
            return cls(given, given(res), None)
        texts = [given] if isinstance(given, str) else given
        labelled = {text: text for text in map(str, texts)} if isinstance(texts, list | tuple) else texts
        if not labelled or not isinstance(labelled, Mapping) or not all(isinstance(t, str) for t in labelled.values()):
            raise DataError(
                "`statistic` must be a function of a result, such as `lambda res: res.markups().mean()`, or text in "
                "the parameters' names, such as `'-x / price'`."
            )
        names = list(res.params.index)
        expressions = {label: _Expression.read(text, names) for label, text in labelled.items()}
        function = partial(_evaluated, expressions)
        return cls(function, function(res), tuple(name for one in expressions.values() for name in one.named))

    @property
    def estimate(self) -> pd.Series:
        return _flat(self.value)

    @property
    def shape(self) -> tuple[pd.Index, pd.Index] | None:
        """The rows and the columns, if it is a frame."""
        return (self.value.index, self.value.columns) if isinstance(self.value, pd.DataFrame) else None

    def question(self, economy: Economy, result_at: Callable[[Drawn], Any]) -> Question:
        at = partial(_answer, self.function, result_at, self.estimate.index)
        if self.named is None:
            return Question(economy=economy, at=at, reads="anything")
        return Question(economy=economy, at=at, reads="parameters", named=self.named)


@dataclass(frozen=True)
class _Expression:
    """The user's `text`, and its Python `code`, in which each parameter that it `named` is taken by its place."""

    text: str
    code: str
    named: tuple[str, ...]

    @classmethod
    def read(cls, text: str, names: list[str]) -> "_Expression":
        # The longest name comes first, so that `price:x` is not read as `price`.
        any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = re.compile(rf"(?<![\w.])`?({any_name})`?(?![\w.(\[])")
        code = pattern.sub(lambda match: f"{_PARAMS}[{names.index(match[1])}]", text)
        return cls(text=text, code=code.replace("^", "**").strip(), named=tuple(pattern.findall(text)))

    def at(self, params: pd.Series) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(eval(self.code, {"__builtins__": {}, _PARAMS: params.to_numpy(), **_FUNCTIONS}))
        except Exception:  # the text is the user's own code, which may raise anything
            raise DataError(
                f"Cannot read {self.text!r} as one number. It may use arithmetic, log, exp, sqrt, abs and the "
                f"parameters {listing(params.index, 30)}."
            ) from None


def _evaluated(expressions: dict[Any, _Expression], res: Any) -> dict[Any, float]:
    return {label: expression.at(res.params) for label, expression in expressions.items()}


def _flat(value: Any) -> pd.Series:
    """A statistic as one series of numbers."""
    try:
        if isinstance(value, pd.DataFrame):
            labels = pd.MultiIndex.from_product([value.index.to_flat_index(), value.columns.to_flat_index()])
            return pd.Series(value.to_numpy(float).ravel(), labels)
        if isinstance(value, pd.Series | dict):
            return pd.Series(value).astype(float)
        if np.ndim(value) == 0:
            return pd.Series([float(value)], ["statistic"])
        return pd.Series(np.ravel(value), dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"The statistic returned a {type(value).__name__} that is not all numbers. Return a number, an array, "
            "or numeric columns only."
        ) from None


def _answer(
    function: Callable[[Any], Any], result_at: Callable[[Drawn], Any], labels: pd.Index, drawn: Drawn
) -> Answer:
    """The statistic at one draw, in the order of its `labels` at the estimate."""
    try:
        with as_errors(ConvergenceWarning):
            values = _flat(function(result_at(drawn)))
    except ConvergenceWarning as warning:
        # A mean over the markets that happened to be solved would be a different statistic.
        raise ConvergenceError(str(warning)) from None
    if not values.index.equals(labels):
        if not (values.index.is_unique and labels.is_unique):
            raise DataError("The statistic has other labels than at the estimate.")
        values = values.reindex(labels)
    if values.isna().all():
        raise DataError("The statistic is missing.")
    return {VALUES: values.to_numpy()}

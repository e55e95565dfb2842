"""A check is a small function of some facts. A stage runs all of its checks, so that no estimator can forget one."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from bundlereg.errors import BundleRegWarning
from bundlereg.notes.notes import Notes
from bundlereg.notes.remedy import Remedy

Facts = TypeVar("Facts", contravariant=True)
StageFacts = TypeVar("StageFacts")


@dataclass(frozen=True)
class Finding:
    """What a check found, in sentences that end with its advice. `remedy` is that advice, if it is a call.

    A finding that `is_harmless` is a remark under the summary, and no warning.
    """

    text: str
    remedy: Remedy | None = None
    is_harmless: bool = False


@dataclass(frozen=True)
class NotMade:
    """The reason why a check that applies could not be made."""

    reason: str


@dataclass(frozen=True)
class Verdict:
    """A row of `Results.checks()`."""

    code: str
    status: Literal["ok", "warning", "not made"]
    detail: str


Answer = Finding | NotMade | None


@dataclass(frozen=True)
class Check(Generic[Facts]):
    """A function that examines some facts, with the code and the category of its warning.

    `examine` returns None if all is well, and the first line of its docstring is then the verdict's detail. It may
    also raise an error, to refuse the fit.
    """

    code: str
    category: type[BundleRegWarning]
    applies: Callable[[Facts], object]
    examine: Callable[[Facts], Answer]

    def run(self, facts: Facts, notes: Notes) -> Verdict:
        answer = self.examine(facts)
        if answer is None:
            return Verdict(self.code, "ok", (inspect.getdoc(self.examine) or "").partition("\n")[0])
        if isinstance(answer, NotMade):
            return Verdict(self.code, "not made", answer.reason)
        if answer.is_harmless:
            notes.add(answer.text)
            return Verdict(self.code, "ok", answer.text)
        notes.warn(self.code, answer.text, self.category, answer.remedy)
        return Verdict(self.code, "warning", answer.text)


def always(_: object) -> bool:
    return True


def check(
    code: str, category: type[BundleRegWarning], applies: Callable[[Facts], object] = always
) -> Callable[[Callable[[Facts], Answer]], Check[Facts]]:
    """Make a function a check that belongs to no stage, as a family's own are."""
    return lambda examine: Check(code, category, applies, examine)


class Stage(Generic[StageFacts]):
    """The checks of one moment in a fit or a counterfactual, in the order in which they run."""

    def __init__(self) -> None:
        self.checks: list[Check[StageFacts]] = []

    def check(
        self, code: str, category: type[BundleRegWarning], applies: Callable[[StageFacts], object] = always
    ) -> Callable[[Callable[[StageFacts], Answer]], Check[StageFacts]]:
        """Make a function a check of this stage."""

        def add(examine: Callable[[StageFacts], Answer]) -> Check[StageFacts]:
            self.checks.append(Check(code, category, applies, examine))
            return self.checks[-1]

        return add

    def applicable(self, facts: StageFacts, own: Iterable[Check[StageFacts]] = ()) -> list[Check[StageFacts]]:
        """Those of the stage's checks, and of a family's `own`, that apply to these facts."""
        return [one for one in (*self.checks, *own) if one.applies(facts)]

    def run(
        self, facts: StageFacts, notes: Notes, own: Iterable[Check[StageFacts]] = (), skipped: Collection[str] = ()
    ) -> list[Verdict]:
        return [one.run(facts, notes) for one in self.applicable(facts, own) if one.code not in skipped]

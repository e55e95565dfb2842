"""Independent tasks run through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from bundlereg.errors import DataError, require_choice

Result = TypeVar("Result")

#: Seconds of work before a progress bar appears.
PATIENCE = 1.0


@dataclass(frozen=True)
class Workers:
    """How to run tasks. Callers split their work the same way whatever this says, so results do not depend on it."""

    n_jobs: int = 1
    progress: bool | str = False

    def __post_init__(self) -> None:
        require_choice("progress", self.progress, ["auto", True, False])
        if not isinstance(self.n_jobs, int | float) or self.n_jobs == 0 or self.n_jobs % 1:
            raise DataError(f"`n_jobs` must be a number of workers, or -1 for one per core, not {self.n_jobs!r}.")

    def map(self, function: Callable[[Any], Result], tasks: Sequence[Any], label: str = "") -> list[Result]:
        """Apply `function` to each task, in order."""
        import joblib

        jobs = int(self.n_jobs)
        if len(tasks) < 2 or joblib.effective_n_jobs(jobs) == 1:
            results = map(function, tasks)
        else:
            results = joblib.Parallel(jobs, return_as="generator")(joblib.delayed(function)(task) for task in tasks)
        if not self._watched():
            return list(results)
        from tqdm.auto import tqdm

        delay = PATIENCE if self.progress == "auto" else 0
        return list(tqdm(results, desc=label, total=len(tasks), delay=delay, leave=False))

    def _watched(self) -> bool:
        if self.progress != "auto":
            return bool(self.progress)
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


SERIAL = Workers()

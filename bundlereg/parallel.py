"""Independent tasks run through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, TypeVar

from bundlereg.errors import DataError, require_choice

Result = TypeVar("Result")

#: Seconds of work before a progress bar appears.
PATIENCE = 1.0


@dataclass(frozen=True)
class Workers:
    """How to run tasks. Callers split their work the same way whatever this says, so results do not depend on it.

    With `n_jobs=None` tasks run in place, even inside a `joblib.parallel_config` block that names a cluster.
    """

    n_jobs: int | None = 1
    progress: bool | str = False

    def __post_init__(self) -> None:
        require_choice("progress", self.progress, ["auto", True, False])
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Real) or self.n_jobs == 0 or self.n_jobs % 1):
            raise DataError(f"`n_jobs` must be a number of workers, or -1 for one per core, not {self.n_jobs!r}.")

    def map(
        self,
        function: Callable[[Any], Result],
        tasks: Sequence[Any],
        label: str = "",
        prepare: Callable[[Any], Any] = lambda task: task,
    ) -> list[Result]:
        """Apply `function` to each task, in order.

        `prepare` runs here, just before a task is sent, so that a worker gets only its own part of the data.
        """
        inputs = map(prepare, tasks)
        if self.n_jobs is None or len(tasks) < 2:
            results = map(function, inputs)
        else:
            import joblib

            calls = (joblib.delayed(function)(task) for task in inputs)
            results = joblib.Parallel(int(self.n_jobs), return_as="generator")(calls)
        if not self._watched():
            return list(results)
        from tqdm.auto import tqdm

        delay = PATIENCE if self.progress == "auto" else 0
        return list(tqdm(results, desc=label, total=len(tasks), delay=delay, leave=False))

    def threads(self, function: Callable[[Any], Result], tasks: Sequence[Any], small: bool = False) -> list[Result]:
        """Apply `function` in threads of this process, for short numpy tasks that are repeated many times.

        BLAS is held to one thread meanwhile, so that the two kinds do not compete for the cores. With `small`
        matrices it is held for a single worker too.
        """
        alone = self.n_jobs in (None, 1)
        if len(tasks) < 2 or (alone and not small):
            return list(map(function, tasks))
        import joblib

        with _blas().limit(limits=1):
            if alone:
                return list(map(function, tasks))
            calls = (joblib.delayed(function)(task) for task in tasks)
            return joblib.Parallel(int(self.n_jobs or 1), backend="threading", pre_dispatch="all")(calls)

    def _watched(self) -> bool:
        if self.progress != "auto":
            return bool(self.progress)
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


SERIAL = Workers(None)

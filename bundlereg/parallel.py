"""Independent tasks run side by side, with a progress bar where someone is watching.

Work on a batch of markets is nearly all numpy's, which releases Python's lock. It runs in threads, which start at once
and share the data. Work that is mostly Python's, such as a bootstrap draw, goes to joblib's processes.
"""

import operator
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any, TypeVar

from bundlereg.choices import Progress
from bundlereg.errors import DataError, in_notebook, plain
from bundlereg.notes import library_warnings
from bundlereg.require import require_choice, require_within_limit

Result = TypeVar("Result")

#: Seconds of work before a progress bar appears.
PATIENCE = 1.0


class unlocked_property(cached_property[Result]):
    """A `cached_property` for the heavy work of a batch of markets.

    In Python 3.11 all instances of a class share one lock for each cached property, so threads would take turns.
    """

    def __init__(self, function: Callable[[Any], Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@dataclass(frozen=True)
class Workers:
    """How to run tasks. Callers split their work the same way whatever this says, so results do not depend on it.

    With `n_jobs=None` tasks run in place, even inside a `joblib.parallel_config` block that names a cluster.
    """

    n_jobs: int | None = 1
    progress: Progress = False

    def __post_init__(self) -> None:
        require_choice("progress", self.progress, Progress)
        if self.n_jobs is None:
            return
        is_whole = isinstance(self.n_jobs, Real) and self.n_jobs % 1 == 0
        if not is_whole or self.n_jobs == 0:
            raise DataError(
                f"`n_jobs` must be a number of workers, or -1 for one per core, not {plain(self.n_jobs)!r}."
            )
        require_within_limit("n_jobs", self.n_jobs)

    def map(
        self,
        function: Callable[[Any], Result],
        tasks: Sequence[Any],
        label: str = "",
        prepare: Callable[[Any], Any] = lambda task: task,
        counts: Sequence[int] | None = None,
        prefer_threads: bool = False,
    ) -> list[Result]:
        """Apply `function` to each task, in order.

        `prepare` runs in this process, just before its task, so that a worker gets only its own part of the data.
        The bar moves by each task's entry in `counts`, or else by one. A backend that the user has named in
        `joblib.parallel_config` overrides `prefer_threads`.
        """
        inputs = map(prepare, tasks)
        results: Iterator[Result]
        if self.n_jobs is None or len(tasks) < 2:
            results = map(function, inputs)
        elif prefer_threads and _may_use_threads():
            results = _in_threads(self._thread_count(), lambda task: function(prepare(task)), tasks)
        elif self._client() is None:
            results = _through_joblib(int(self.n_jobs), function, inputs)
        else:
            results = _on_cluster(self._client(), function, inputs)
        if not self._watched():
            return list(results)
        from tqdm import tqdm  # the notebook's own bar would need ipywidgets

        counts = counts or [1] * len(tasks)
        finished = []
        delay = PATIENCE if self.progress == "auto" else 0
        output = _Cell() if in_notebook() else None
        with tqdm(desc=label, total=sum(counts), delay=delay, leave=False, file=output) as bar:
            for count, result in zip(counts, results):
                finished.append(result)
                bar.update(count)
        return finished

    @property
    def count(self) -> int:
        """How many workers there are."""
        if self.n_jobs is None:
            return 1
        import joblib

        client = self._client()
        return joblib.effective_n_jobs(int(self.n_jobs)) if client is None else sum(client.nthreads().values())

    def threads(self, function: Callable[[Any], Result], tasks: Sequence[Any], small: bool = False) -> list[Result]:
        """Apply `function` in threads whatever joblib's backend, for short numpy tasks that are repeated many times.

        With `small` matrices the threads of BLAS cost more than they save, so a single worker goes without them too.
        """
        if len(tasks) < 2:
            return list(map(function, tasks))
        with _ONE_BLAS_THREAD if small else nullcontext():
            return list(_in_threads(self._thread_count(), function, tasks))

    def _thread_count(self) -> int:
        """A negative `n_jobs` counts back from the cores, as in joblib."""
        n_jobs = int(self.n_jobs or 1)
        if n_jobs > 0:
            return n_jobs
        import joblib

        return max(joblib.cpu_count() + 1 + n_jobs, 1)

    def _client(self) -> Any:
        """The Dask client within `joblib.parallel_config(backend="dask")`, and None elsewhere."""
        import joblib

        return getattr(joblib.parallel.get_active_backend()[0], "client", None)

    def _watched(self) -> bool:
        if self.progress != "auto":
            return bool(self.progress)
        return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class _Cell:
    """One output of a notebook that each new line replaces, so that a saved notebook keeps none of them."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._shown: Any = None

    def write(self, text: str) -> None:
        content = {"text/plain": text.strip()}
        if self._shown is not None:
            self._shown.update(content, raw=True)
        elif text.strip():
            self._shown = sys.modules["IPython.display"].display(content, raw=True, display_id=True)


def _may_use_threads() -> bool:
    import joblib

    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    return bool(getattr(backend, "uses_threads", False))


def _in_threads(count: int, function: Callable[[Any], Result], tasks: Sequence[Any]) -> Iterator[Result]:
    """BLAS is held to one thread meanwhile, so that the two kinds do not compete for the cores.

    joblib's own threads are polled every 10 ms, which is as long as a whole inversion may take.
    """
    if count == 1:
        yield from map(function, tasks)
        return
    context = copy_context()  # which carries the caller's `np.errstate`
    with _ONE_BLAS_THREAD, ThreadPoolExecutor(count) as pool:
        yield from pool.map(lambda task: context.copy().run(function, task), tasks)


def _through_joblib(n_jobs: int, function: Callable[[Any], Result], inputs: Iterable[Any]) -> Iterator[Result]:
    import joblib

    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        return joblib.Parallel(n_jobs, return_as="generator")(joblib.delayed(function)(task) for task in inputs)
    # The backend "multiprocessing" hands over all results at the end, and its pickle refuses a lambda.
    portable = joblib.wrap_non_picklable_objects(function, keep_wrapper=False)
    return iter(joblib.Parallel(n_jobs)(joblib.delayed(operator.call)(portable, task) for task in inputs))


def _on_cluster(client: Any, function: Callable[[Any], Result], inputs: Iterable[Any]) -> Iterator[Result]:
    """Apply `function` to each input on a Dask cluster.

    The function, with the data that it holds, is sent as the result of a task of its own. So a worker fetches it
    once, and the scheduler can make it again if the workers that have it die.
    """
    import cloudpickle

    with library_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
        tasks = list(inputs)
        # Sent one by one, tasks would gather on the few workers that have the function first.
        futures = client.map(operator.call, [shared] * len(tasks), tasks, pure=False)
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel([shared, *futures])


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """The number of BLAS threads belongs to the process. The first caller lowers it, and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _blas().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()
SERIAL = Workers(None)

"""Timing, peak memory, and the line that each benchmark prints."""

import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import psutil

warnings.simplefilter("ignore")


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The fastest of some runs, and the last result. With repeats, imports and caches are warm."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def in_turns(*sides: tuple[Callable[[], Any], int], rounds: int = 3) -> list[tuple[float, Any]]:
    """`timed` for each work and its repeats. They take turns, so that a slow spell of the machine hits them alike."""
    runs = [[timed(*side) for side in sides] for _ in range(rounds)]
    return [min(found, key=lambda pair: pair[0]) for found in zip(*runs)]


def allocated(work: Callable[[], Any]) -> int:
    """The peak of the bytes that Python and numpy allocate during the work."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident_gb() -> float:
    """The peak resident memory of this process so far, libraries and data included."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def resident_growth(work: Callable[[], Any]) -> int:
    """How far resident memory rises during the work, sampled each millisecond. It sees compiled libraries too."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    work()
    done.set()
    return max(sizes) - sizes[0]


def report(name: str, value: float, *, least: float | None = None, most: float | None = None, detail: str = "") -> None:
    """One figure beside its target."""
    target = f"at least {least:g}" if least is not None else f"at most {most:g}" if most is not None else ""
    missed = (least is not None and value < least) or (most is not None and value > most)
    verdict = "MISS" if missed else "ok" if target else ""
    print(f"{name:66}{value:9.3g}  {target:13}{verdict:5}{detail}", flush=True)


def main(*benchmarks: Callable[[], None]) -> None:
    """Run those named on the command line, or else all, each in a process of its own so that its memory is its own."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if len(sys.argv) == 2:
        by_name[sys.argv[1]]()
        print(f"    peak memory of {sys.argv[1]}, with its data and any peer: {resident_gb():.2f} GB", flush=True)
    else:
        for name in sys.argv[1:] or by_name:
            subprocess.run([sys.executable, sys.argv[0], name], check=True)

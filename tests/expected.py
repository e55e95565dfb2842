"""A warning of the package that nothing expects fails its test. `conftest.py` puts each test under `expecting`."""

import warnings
from contextlib import contextmanager
from functools import cache

import bundlereg as br

#: Tests take few draws, to be quick.
ALWAYS = ("few-draws",)


class UnexpectedWarningError(AssertionError):
    pass


@contextmanager
def expecting(*codes):
    """Let a block or a function raise warnings with these codes, and fail at its end if it raised any other.

    The block answers for itself: what the code around it expects does not count, and sees none of its warnings.
    They are collected, since one that became an exception would change the path that the package takes.
    """
    __tracebackhide__ = True
    unexpected = []
    show = warnings.showwarning

    def collect(warning, category, filename, lineno, file=None, line=None):
        if not isinstance(warning, br.BundleRegWarning):
            show(warning, category, filename, lineno, file, line)
        elif warning.code not in (*codes, *ALWAYS):
            unexpected.append(f"{filename}:{lineno}: [{warning.code}] {warning}")

    with warnings.catch_warnings(action="always", category=br.BundleRegWarning):
        warnings.showwarning = collect
        yield
    if unexpected:
        advice = "Mend a false alarm, or expect a true one as CONTRIBUTING.md describes:"
        raise UnexpectedWarningError("\n".join([advice, *dict.fromkeys(unexpected)]))


def cached(*codes):
    """`functools.cache` for work that several tests use. It expects its own codes, whichever test asks first."""
    return lambda function: cache(expecting(*codes)(function))

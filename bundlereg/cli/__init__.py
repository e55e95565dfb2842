"""The command line."""

import os
import sys
import warnings
from collections.abc import Sequence

from bundlereg.cli import advice, commands, demo, flags, output
from bundlereg.errors import BundleRegError, BundleRegWarning

#: Exit statuses. argparse takes 2 for a bad flag, and shells report an interrupt as 130.
FAILED = 1
NOT_CONVERGED = 3
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    given = vars(flags.parser().parse_args(argv))
    command = {"demo": demo.demo, "fit": commands.fit}[given.pop("command")]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BundleRegWarning)  # each is printed as a note
            warnings.showwarning = lambda message, *_: output.show_warning(message)
            converged = command(given)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _stop("interrupted", INTERRUPTED)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (BundleRegError, OSError) as error:
        return _stop(f"error: {advice.reworded(str(error))}", FAILED)
    except Exception as error:
        return _stop(f"unexpected {type(error).__name__}: {error}. The same call in Python shows where.", FAILED)
    return 0 if converged else _stop("the estimator or an equilibrium did not converge; see the notes.", NOT_CONVERGED)


def _stop(message: str, status: int) -> int:
    print(f"bundlereg: {message}", file=sys.stderr)
    return status

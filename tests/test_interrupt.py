import os
import signal
import subprocess
import sys

import psutil
import pytest

#: Each draw says that it has begun, and then takes far longer than the test waits.
SCRIPT = """
import os, sys, time
from tests.cases import BY_NAME

def slow(res):
    if res.params["price"] != price:
        os.write(1, b"drawing\\n")
        time.sleep(600)
    return res.params

res = BY_NAME["logit"].fit()
price = res.params["price"]
try:
    res.bootstrap(slow, reps=50, n_jobs=int(sys.argv[1]))
except KeyboardInterrupt:
    print("stopped", flush=True)
sys.stdin.read()
"""


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_bootstrap_and_its_workers(n_jobs, request):
    """The interpreter lives on, as a notebook's does, so the workers cannot simply die with it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": request.config.rootpath}
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # a background job ignores it
    with psutil.Popen([sys.executable, "-c", restore + SCRIPT, str(n_jobs)], **pipes) as process:
        assert process.stdout.readline() == "drawing\n"
        workers = [child for child in process.children() if "LokyProcess" in " ".join(child.cmdline())]
        assert len(workers) == (n_jobs > 1) * n_jobs
        process.send_signal(signal.SIGINT)
        assert "stopped\n" in iter(process.stdout.readline, "")
        assert not psutil.wait_procs(workers, timeout=30)[1]

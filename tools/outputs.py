"""Code with its real output, from a run that is kept until the code or the package changes."""

import base64
import hashlib
import json
import logging
import os
import posixpath
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

from mkdocs.exceptions import PluginError

import bundlereg

ROOT = Path(__file__).resolve().parent.parent
RUNNER, CACHE = ROOT / "tools" / "run_vignette.py", ROOT / ".docs_cache"

log = logging.getLogger("mkdocs.hooks.bundlereg")


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def with_output(path: str, page: str) -> tuple[str, dict[str, bytes]]:
    """The Markdown of a script or a page, and its figures by their place in the site."""
    parts: list[str] = []
    figures: dict[str, bytes] = {}
    for cell in cells(path):
        parts.append(fenced(cell["source"], "python") if cell["kind"] == "code" else cell["source"])
        for kind, content in cell["outputs"]:
            if kind == "text":
                parts.append(fenced(content, "{.text .output}"))
            else:
                name = f"{page.removesuffix('.md')}-{len(figures) + 1}.png"
                figures[name] = base64.b64decode(content)
                parts.append(f"![Figure {len(figures)}, drawn by the code above]({posixpath.basename(name)})")
    return "\n\n".join(parts), figures


@cache
def _sources() -> bytes:
    package = [*sorted(Path(bundlereg.__file__).parent.rglob("*")), RUNNER]
    files = (file for file in package if file.name.endswith((".py", ".csv.gz")))
    return hashlib.sha256(b"".join(file.name.encode() + file.read_bytes() for file in files)).digest()


def cells(path: str) -> list[dict[str, Any]]:
    """From the cache, or from a run in a process of its own."""
    stem, digest = re.sub(r"\W", "_", path), hashlib.sha256(_sources() + (ROOT / path).read_bytes()).hexdigest()
    if not (kept := CACHE / f"{stem}-{digest[:16]}.json").exists():
        log.info(f"Running {path}")
        CACHE.mkdir(exist_ok=True)
        draft = kept.with_suffix(f".{os.getpid()}")
        command = [sys.executable, str(RUNNER), path, str(draft)]
        done = subprocess.run(command, cwd=ROOT, env={"OPENBLAS_NUM_THREADS": "1", **os.environ})
        if done.returncode:
            raise PluginError(f"{path} failed, with exit status {done.returncode}.")
        for stale in CACHE.glob(f"{stem}-*.json"):
            stale.unlink()
        draft.replace(kept)
    return json.loads(kept.read_text(encoding="utf-8"))

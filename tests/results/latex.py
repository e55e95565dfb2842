import shutil
import subprocess

import pytest

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
AWKWARD = ["<b>R&D", "50%_off", r"[$5 #1] {~^\|*`}", "Citroën > Škoda"]


def compiled(fragments, folder, points=10):
    """pdflatex's log, for an article with each fragment on a new page."""
    body = "\n\\clearpage\n".join(fragments)
    (folder / "tables.tex").write_text(
        f"\\documentclass[{points}pt]{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "tables.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout[-2000:]
    return run.stdout

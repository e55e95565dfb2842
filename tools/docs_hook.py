"""The MkDocs hook: pages for files outside docs/, vignettes with their output, and equations as MathML."""

import base64
import hashlib
import html
import json
import logging
import os
import posixpath
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

import bundlereg

ROOT = Path(__file__).resolve().parent.parent
RUNNER = ROOT / "tools" / "run_vignette.py"
CACHE = ROOT / ".docs_cache"
#: The sections of the nav that gain a page for each file that matches.
SECTIONS = {"Vignettes": ["vignettes/*.py", "vignettes/*.R"], "Data sets": ["datasets/*.md"]}
LANGUAGES = {".py": "python", ".R": "r", ".toml": "toml"}

# Code comes first in the pattern, so that text which only looks like a link is passed over.
LINK = re.compile(r"(?P<ticks>`+).*?(?P=ticks)|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL)
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

log = logging.getLogger("mkdocs.hooks.bundlereg")
#: For each page that is made here, the file of the repository that it shows.
origins: dict[str, str] = {}


def on_config(config: MkDocsConfig) -> None:
    for entry in (entry for entry in config.nav or [] if isinstance(entry, dict)):
        for title in SECTIONS.keys() & entry.keys():
            entry[title] += [uri for uri in map(page_of, matching(SECTIONS[title])) if uri not in str(entry[title])]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add a page for each file of `SECTIONS`, and for any other file outside docs/ that a page links to."""
    files.append(File.generated(config, "pygments.css", content=HtmlFormatter().get_style_defs(".highlight")))
    origins.clear()
    waiting = [path for patterns in SECTIONS.values() for path in matching(patterns)]
    for file in files.documentation_pages():
        waiting += linked(file.content_string, f"docs/{file.src_uri}")
    for path in waiting:
        if (uri := page_of(path)) not in origins:
            origins[uri] = path
            text, figures = render(path)
            files.append(File.generated(config, uri, content=text))
            for name, png in figures.items():
                files.append(File.generated(config, name, content=png))
            waiting += linked(text, path)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    uri = page.file.src_uri

    def relink(match: re.Match[str]) -> str:
        if not match["path"] or not (path := resolve(match["path"], origins.get(uri, f"docs/{uri}"))):
            return match[0]
        return f"]({posixpath.relpath(page_of(path), posixpath.dirname(uri) or '.')}{match['anchor'] or ''})"

    def unescape_pipes(row: re.Match[str]) -> str:
        """Git hosts need a backslash before a pipe in a table's code, and Python-Markdown would print it."""
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    if uri == "api.md":
        for name in bundlereg.__all__:
            if not re.search(rf"^(::: bundlereg\.{name}|#+ {name})$", markdown, re.MULTILINE):
                log.warning(f"api.md leaves out bundlereg.{name}.")
    return re.sub(r"(?m)^\|.*", unescape_pipes, LINK.sub(relink, markdown))


def on_page_content(content: str, /, page: Page, **_: Any) -> str:
    for folder in (ROOT, Path(sys.prefix), Path(bundlereg.__file__).parent):
        if re.search(rf"(?<![\w./-]){re.escape(f'{folder}{os.sep}')}", content):
            raise PluginError(f"{page.file.src_uri} shows {folder}, a path of this machine.")
    return MATH.sub(lambda math: mathml(html.unescape(math[2]), "block" if math[1] == "div" else "inline"), content)


def mathml(latex: str, display: str) -> str:
    """An equation, with the spaces round function names and slashes that TeX would give it."""
    # latex2mathml does not attach an exponent to a bracket of fixed size.
    latex = re.sub(r"\\[bB]igg?l?(?=[(\[])", r"\\left", re.sub(r"\\[bB]igg?r?(?=[)\]])", r"\\right", latex))
    markup = convert(latex, display=display).replace("<mo>&#x0002F;</mo>", "<mi>/</mi>")
    return re.sub(r"<mi>(ln|log|exp)</mi>", r'<mo lspace="0.1em" rspace="0.15em">\1</mo>', markup)


def matching(patterns: list[str]) -> list[str]:
    return [file.relative_to(ROOT).as_posix() for pattern in patterns for file in sorted(ROOT.glob(pattern))]


def resolve(link: str, origin: str) -> str | None:
    """The file of the repository that a link in `origin` names. MkDocs reports the links that name none."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))
    return path if not path.startswith(("..", "/")) and (ROOT / path).is_file() else None


def linked(text: str, origin: str) -> list[str]:
    """The files outside docs/ that the text links to."""
    paths = [resolve(match["path"], origin) for match in LINK.finditer(text) if match["path"]]
    return [path for path in paths if path and not path.startswith("docs/")]


def page_of(path: str) -> str:
    """Where a file of the repository appears in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if any(path in matching(patterns) for patterns in SECTIONS.values()):
        return f"{posixpath.splitext(path)[0]}.md"
    return f"source/{path.lstrip('.')}.md"


def fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def render(path: str) -> tuple[str, dict[str, bytes]]:
    """The Markdown that shows a file, and its figures by their place in the site."""
    file = ROOT / path
    if file.suffix == ".md":
        return file.read_text(encoding="utf-8"), {}
    if not (file.parent.name == "vignettes" and file.suffix == ".py"):
        return (
            f"# {file.name}\n\nThe source of "
            f"`{path}`.\n\n{fenced(file.read_text(encoding='utf-8'), LANGUAGES.get(file.suffix, 'text'))}",
            {},
        )
    parts: list[str] = []
    figures: dict[str, bytes] = {}
    for cell in cells(file):
        parts.append(fenced(cell["source"], "python") if cell["kind"] == "code" else cell["source"])
        for kind, content in cell["outputs"]:
            if kind == "text":
                parts.append(fenced(content, "{.text .output}"))
            else:
                name = f"{file.stem}-{len(figures) + 1}.png"
                figures[f"vignettes/{name}"] = base64.b64decode(content)
                parts.append(f"![Figure {len(figures)}, drawn by the code above]({name})")
    parts.insert(1, f"The output on this page is that of `python {path}`.")
    return "\n\n".join(parts), figures


def cache_file(script: Path) -> Path:
    """Where a run is kept, until the script, the runner, a study, or the package's code or data changes."""
    package = [*sorted(Path(bundlereg.__file__).parent.rglob("*")), *sorted(ROOT.glob("studies/*.py"))]
    digest = hashlib.sha256()
    for file in [script, RUNNER, *(file for file in package if file.name.endswith((".py", ".csv.gz")))]:
        digest.update(file.name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return CACHE / f"{script.stem}-{digest.hexdigest()[:16]}.json"


def cells(script: Path) -> list[dict[str, Any]]:
    """A vignette's cells and outputs, from the cache or from a run in a process of its own."""
    kept = cache_file(script)
    if not kept.exists():
        log.info(f"Running vignettes/{script.name}")
        CACHE.mkdir(exist_ok=True)
        draft = kept.with_suffix(f".{os.getpid()}")
        command = [sys.executable, str(RUNNER), str(script), str(draft)]
        done = subprocess.run(command, cwd=ROOT, env={"OPENBLAS_NUM_THREADS": "1", **os.environ})
        if done.returncode:
            raise PluginError(f"vignettes/{script.name} failed, with exit status {done.returncode}.")
        for stale in CACHE.glob(f"{script.stem}-*.json"):
            stale.unlink()
        draft.replace(kept)
    return json.loads(kept.read_text(encoding="utf-8"))

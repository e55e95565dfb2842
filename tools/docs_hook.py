"""The MkDocs hook: pages for files outside docs/, code with its output, the API by class, and equations."""

import html
import logging
import os
import posixpath
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

import bundlereg

sys.path.insert(0, str(Path(__file__).parent))
from outputs import ROOT, cells, fenced, with_output

#: The sections of the nav that gain a page for each file that matches.
SECTIONS = {"Case studies": ["vignettes/*.py"], "Data sets": ["datasets/*.md"]}
LANGUAGES = {".py": "python", ".R": "r", ".Rmd": "markdown", ".toml": "toml"}

# Code comes first in the pattern, so that text which only looks like a link is passed over.
LINK = re.compile(r"(?P<ticks>`+).*?(?P=ticks)|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL)
ENTRY = re.compile(r"^::: ([\w.]+)\n(?:    .*\n)*\n?", re.MULTILINE)
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

log = logging.getLogger("mkdocs.hooks.bundlereg")
#: For each page that is made here, the file of the repository that it shows.
origins: dict[str, str] = {}


def on_config(config: MkDocsConfig) -> None:
    for title, pages in sections(config.nav or []):
        if title == "API":
            pages += [{name: f"api/{name}.md"} for name in api_pages()]
        elif title in SECTIONS:
            pages += [uri for uri in map(page_of, matching(SECTIONS[title])) if uri not in str(config.nav)]


def sections(nav: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    for title, pages in (item for entry in nav if isinstance(entry, dict) for item in entry.items()):
        if isinstance(pages, list):
            yield from sections(pages)
            yield title, pages


def api_pages() -> dict[str, str]:
    """Each entry of api.md by its name, but for the errors, which stay there."""
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").partition("## Errors")[0]
    return {entry[1].rpartition(".")[2]: entry[0] for entry in ENTRY.finditer(text)}


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add a page for each file of `SECTIONS`, and for any other file outside docs/ that a page links to."""
    files.append(File.generated(config, "pygments.css", content=HtmlFormatter().get_style_defs(".highlight")))
    # The site carries a maths font, so that the reader needs none. ziamath ships STIX Two Math, under the OFL.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "math.ttf", abs_src_path=str(font)))
    origins.clear()
    waiting = [path for patterns in SECTIONS.values() for path in matching(patterns)]
    coded = [file for file in files.documentation_pages() if "```python" in file.content_string]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(cells, [*matching(["vignettes/*.py"]), *(f"docs/{file.src_uri}" for file in coded)]))
    for file in files.documentation_pages():
        waiting += linked(file.content_string, f"docs/{file.src_uri}")
    for file in coded:
        file.content_string, figures = with_output(f"docs/{file.src_uri}", file.src_uri)
        for name, png in figures.items():
            files.append(File.generated(config, name, content=png))
    for name, entry in api_pages().items():
        files.append(File.generated(config, f"api/{name}.md", content=entry))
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
            if not re.search(rf"^(::: bundlereg\.{name}$|`{name}` is)", markdown, re.MULTILINE):
                log.warning(f"api.md leaves out bundlereg.{name}.")
        for name, entry in api_pages().items():
            markdown = markdown.replace(entry, f"- [`{name}`](api/{name}.md)\n\n", 1)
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


@event_priority(-100)
def on_post_build(config: MkDocsConfig) -> None:
    """A page that is opened as a file can load scripts, but can neither fetch the index nor start a worker."""
    folder = Path(config.site_dir) / "search"
    index = (folder / "search_index.json").read_text(encoding="utf-8")
    (folder / "index.js").write_text(f"var searchIndex = {index};", encoding="utf-8")
    (folder / "main.js").write_bytes((ROOT / "tools" / "search.js").read_bytes())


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
    text, figures = with_output(path, page_of(path))
    return text.replace("\n\n", f"\n\nThe output on this page is that of `python {path}`.\n\n", 1), figures

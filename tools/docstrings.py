"""The Griffe extension that lets the API reference show doctests as code, and `#:` comments as docstrings."""

import re
from itertools import takewhile
from typing import Any

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_attribute_instance(self, *, attr: griffe.Attribute, agent: Any, **_: Any) -> None:
        above = map(str.strip, reversed(agent.code.splitlines()[: (attr.lineno or 1) - 1]))
        if comment := [line[2:].strip() for line in takewhile(lambda line: line.startswith("#:"), above)]:
            attr.docstring = griffe.Docstring("\n".join(reversed(comment)), parent=attr)

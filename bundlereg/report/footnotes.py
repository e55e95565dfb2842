"""The notes under a table: without repeats and, for a paper, without code."""

import re
from collections.abc import Sequence

from bundlereg.wording import advised

_CODE = re.compile(r"`([^`]*)`")


def without_repeats(notes: Sequence[str]) -> list[str]:
    """Where a note closes with the advice of an earlier one, it refers to that note instead."""
    said_in: dict[str, int] = {}
    shortened = []
    for place, note in enumerate(notes, 1):
        sentences = re.split(r"(?<=\.) (?=[A-Z])", note)
        earlier = set()
        while len(sentences) > 1 and sentences[-1] in said_in:
            earlier.add(said_in[sentences.pop()])
        for sentence in sentences:
            said_in.setdefault(sentence, place)
        if earlier:
            sentences.append("See " + ", ".join(f"[{other}]" for other in sorted(earlier)) + ".")
        shortened.append(" ".join(sentences))
    return shortened


def in_words(note: str) -> str:
    """A note for the reader of a paper, who needs what was found and cannot make the call that it advises.

    A note opens with its finding and closes with its advice. So it is cut at the first later clause that holds code.

    >>> in_words("The instrument `w` is weak. Errors are too small; use `conf_int(kind='weak')`. That is slow.")
    'The instrument w is weak. Errors are too small.'
    """
    finding, *others = re.split(r"(?<=;) |(?<=\.) (?=[A-Z`])", note)
    kept = [_CODE.sub(lambda code: _worded(code[1]), finding)]
    for clause in others:
        if _CODE.search(clause):
            break
        kept.append(clause)
    return re.sub(";$", ".", " ".join(kept))


def _worded(code: str) -> str:
    """An option in words, such as "zeros set to drop". A column or a term is already a name that the table shows."""
    option = advised(code)
    if option is None:
        return code
    parts = [name if value is ... else f"{name} set to {value}" for name, value in option.arguments.items()]
    return " and ".join(parts).replace("_", " ")

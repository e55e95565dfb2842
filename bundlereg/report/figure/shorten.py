"""Long names in few characters, such that names which differ get labels which differ."""

import re
from collections import defaultdict
from difflib import SequenceMatcher
from functools import lru_cache

#: A phrase that the names share is dropped only if it has this many characters. A shorter one saves too little.
_SHORTEST_PHRASE = 8
#: An abbreviated word keeps at least this many letters, so that it can be recognised.
_FEWEST_LETTERS = 3
#: The least that is kept of a name: a character from each end, and the mark between them.
_FEWEST_CHARACTERS = 3
_WORD = r"[^\W_]"


def shortened(names: list[str], length: int) -> list[str]:
    """The names in about `length` characters each. Each of these steps is taken only where the last was not enough.

    1. A long name loses the phrases that most of the names share.
    2. Its words are abbreviated, or else it loses its middle.
    3. Names that have become alike show the part in which they differ.
    4. They are followed by their position in the list.
    """
    phrases = _shared_phrases(tuple(names))
    labels = {}
    for name in names:
        label = name
        for phrase in phrases:
            if len(label) > length:
                label = label.replace(phrase, "…", 1)
        labels[name] = _cut(label, length)
    for alike in _alike(labels):
        labels.update(zip(alike, _where_they_differ(alike, length)))
    position = {name: number for number, name in enumerate(names, start=1)}
    for alike in _alike(labels):
        for name in alike:
            number = f" #{position[name]}"
            labels[name] = _cut(name, length - len(number)) + number
    return [labels[name] for name in names]


@lru_cache(maxsize=8)
def _shared_phrases(names: tuple[str, ...]) -> list[str]:
    """The runs of whole words that are in every name of the longer half, the longest first."""
    longer = sorted(set(names), key=lambda name: (-len(name), name))[: max(2, (len(names) + 1) // 2)]
    phrases: list[str] = []
    while len(longer) > 1:
        phrase = longer[0]
        for name in longer:
            if phrase not in name:
                match = SequenceMatcher(None, phrase, name, autojunk=False).find_longest_match()
                phrase = phrase[match.a : match.a + match.size]
        if any(re.search(_WORD + re.escape(phrase), name) for name in names):
            phrase = re.sub(f"^{_WORD}+", "", phrase)
        if any(re.search(re.escape(phrase) + _WORD, name) for name in names):
            phrase = re.sub(f"{_WORD}+$", "", phrase)
        if len(phrase) < _SHORTEST_PHRASE:
            break
        phrases.append(phrase)
        longer = [name.replace(phrase, "…", 1) for name in longer]
    return phrases


def _cut(name: str, length: int) -> str:
    length = max(length, _FEWEST_CHARACTERS)
    if len(name) <= length:
        return name
    if " " in name:
        longest_word = max(map(len, name.split()), default=0)
        for letters in range(min(longest_word, length), _FEWEST_LETTERS - 1, -1):
            abbreviated = re.sub(rf"([^\W\d_]{{{letters}}})[^\W\d_]{{2,}}(?:'s)?", r"\1.", name)
            if len(abbreviated) <= length:
                return abbreviated
    head = name[: length // 2]
    tail = name[len(name) - (length - len(head) - 1) :]
    # Half a number would mislead, as "28 oz" does for "128 oz". A long one, such as a bar code, has to be cut.
    if name[len(head)].isdigit():
        head = re.sub(r"(?<=\D)\d{1,3}$", "", head)
    if name[-len(tail) - 1].isdigit():
        tail = re.sub(r"^\d{1,3}(?=\D)", "", tail)
    return f"{head.rstrip(' …')}…{tail.lstrip(' …')}"


def _alike(labels: dict[str, str]) -> list[list[str]]:
    """The groups of names that share a label."""
    groups = defaultdict(list)
    for name, label in labels.items():
        groups[label].append(name)
    return [names for names in groups.values() if len(names) > 1]


def _where_they_differ(names: list[str], length: int) -> list[str]:
    """Each name's first few characters, and then what is left without the start and the end that all share."""
    start = _common_start(names)
    reversed_end = _common_start([name[len(start) :][::-1] for name in names])
    head = start[: length // 4]
    # A short word or a number is kept whole: of "1200" and "1300", "2" and "3" would mislead.
    part_of_word = f"{_WORD}{{0,{length // 4}}}$"
    start = re.sub(part_of_word, "", start)
    reversed_end = re.sub(part_of_word, "", reversed_end)
    before = f"{head}…" if len(start) > len(head) else start
    after = "…" if reversed_end else ""
    cores = [name[len(start) : len(name) - len(reversed_end)] for name in names]
    return [before + _cut(core, length - len(before) - len(after)) + after for core in cores]


def _common_start(names: list[str]) -> str:
    first = min(names)
    last = max(names)  # what these two share, all that sort between them share too
    differences = (position for position, (one, other) in enumerate(zip(first, last)) if one != other)
    return first[: next(differences, len(first))]

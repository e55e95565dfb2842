"""Stata's .dta files, through pandas."""

import io
import warnings
from collections.abc import Callable, Mapping

import pandas as pd

from bundlereg.files.labels import keep_codes
from bundlereg.files.options import ReadOptions
from bundlereg.files.plain_types import in_plain_types
from bundlereg.files.text.decoding import decoded
from bundlereg.notes import library_warnings

# Not `%ty`, which is the year itself.
_DATES = ("%tc", "%td", "%d", "%tw", "%tm", "%tq", "%th")
# Times with leap seconds, and business calendars. pandas converts neither.
_UNREAD_DATES = ("%tC", "%tb")


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Value labels replace the numbers of a column only if every value has a label of its own."""
    options.allow(["encoding"], "a Stata file")
    unicode = data.startswith(b"<stata_dta>") and int(data[28:31]) >= 118
    with library_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False, convert_dates=False) as reader:
            frame = reader.read()  # type: ignore[attr-defined, unused-ignore]  # documented, but not in the stubs
            sets = reader.value_labels()
        encoding = "utf-8" if unicode else "latin-1"
        raw_formats, raw_set_names = _descriptors(data, frame.shape[1])
        formats = {name: raw.decode(encoding, "replace") for name, raw in zip(frame, raw_formats)}
        set_names = {name: raw.decode(encoding, "replace") for name, raw in zip(frame, raw_set_names)}
        columns = dict(frame.items())
        plain = {name: form.replace("%-", "%", 1) for name, form in formats.items()}
        if dated := [name for name in frame if plain[name].startswith(_DATES)]:
            aligned = _aligned_right(data, [formats[name] for name in dated])
            columns |= pd.read_stata(io.BytesIO(aligned), columns=dated, convert_categoricals=False).items()
    for name in [name for name in frame if plain[name].startswith(_UNREAD_DATES)]:
        options.notes.warn(
            "dates-as-numbers",
            f"Column {name!r} has Stata's format {formats[name]}, which is not converted, so it holds Stata's own "
            "numbers. They serve as labels. For dates, convert it in Stata with cofC() or dofb().",
        )
    texts = {name: column.dropna().unique() for name, column in columns.items() if column.dtype.kind == "O"}
    labels = {name: _labels(column, sets.get(set_names[name], {})) for name, column in columns.items()}
    # pandas takes for Latin-1 any file from before Stata 14, and any text in a later one that is not UTF-8.
    taken_for_latin1 = []
    if not unicode or any(warning.category is UnicodeWarning for warning in caught):
        taken_for_latin1 += list(columns)
        taken_for_latin1 += [text for values in texts.values() for text in values]
        taken_for_latin1 += [label for by_code in labels.values() for label in by_code.values()]
    spelt = _respelling(taken_for_latin1, options)
    codes = {
        name: {spelt(label): code for code, label in by_code.items()} for name, by_code in labels.items() if by_code
    }
    for name in texts:
        column = columns[name].map(spelt, na_action="ignore")
        columns[name] = column.where(column != "")
    for name, by_label in codes.items():
        places = pd.Index(by_label.values()).get_indexer(columns[name])
        columns[name] = pd.Categorical.from_codes(places, pd.Index(list(by_label)))
    frame = in_plain_types(pd.DataFrame(columns).rename(columns=spelt))
    keep_codes(frame, {spelt(name): by_label for name, by_label in codes.items()})
    return frame


def _aligned_right(data: bytes, formats: list[str]) -> bytes:
    """The file with `%td` for `%-td`. The sign only aligns a column on the screen, but hides its dates from pandas."""
    for form in formats:
        if form.startswith("%-"):
            data = data.replace(form.encode() + b"\0", b"%" + form[2:].encode() + b"\0\0", 1)
    return data


def _labels(column: pd.Series, labels: Mapping[float, str]) -> dict[int, str]:
    """The labels of a column's values, in their order, or none if a value lacks one or shares it."""
    if not labels or column.dtype.kind not in "if":
        return {}
    values = sorted(column.dropna().unique().tolist())
    found = [labels.get(value, "") for value in values]
    return dict(zip(map(int, values), found)) if all(found) and len(set(found)) == len(found) else {}


def _respelling(texts: list[str], options: ReadOptions) -> Callable[[str], str]:
    """What each text that was taken for Latin-1 says in the file's real encoding."""
    raw = {text: text.encode("latin-1") for text in texts if not text.isascii() and max(text) <= "\xff"}
    spelt = dict(zip(raw, decoded(list(raw.values()), options.encoding, options.notes)))
    return lambda text: spelt.get(text, text)


def _descriptors(data: bytes, count: int) -> list[list[bytes]]:
    """Each column's display format, and the name of its set of labels. pandas offers neither."""
    if data.startswith(b"<stata_dta>"):
        spans = []
        for tag in (b"formats", b"value_label_names"):
            start = data.index(b"<%s>" % tag) + len(tag) + 2
            end = data.index(b"</%s>" % tag, start)
            spans.append((start, (end - start) // count))
    else:
        version = data[0]
        name_width = 33 if version > 108 else 9
        format_width = 12 if version > 104 else 7
        if version > 113:
            format_width = 49
        header = (10 if version > 102 else 8) + (81 if version > 105 else 32) + (18 if version > 104 else 0)
        start = header + count * (1 + name_width) + 2 * (count + 1)  # past the types, the names and the sort order
        spans = [(start, format_width), (start + count * format_width, name_width)]
    return [
        [data[at : at + width].partition(b"\0")[0] for at in range(start, start + count * width, width)]
        for start, width in spans
    ]

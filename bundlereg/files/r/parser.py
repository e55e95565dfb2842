"""The tree of objects in an R file, as rdata parses it. No R code is run."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.errors import DataError
from bundlereg.files.source import require_size
from bundlereg.notes import library_warnings
from bundlereg.require import require_extra

_UNSUPPORTED = re.compile(r"Type \S+ not implemented|(247|248|250|252) is not a valid RObjectType")
_REMEDY = "In R, save the data frame alone with `saveRDS()`, or write it as CSV."


def parse(data: bytes) -> tuple[Any, str | None]:
    """The file's root object, and the encoding that it declares."""
    try:
        with library_warnings():
            warnings.simplefilter("ignore")  # of the file's extension, which it is not told
            parsed = _parsed(data, require_extra("rdata", "files").parser)
    except RecursionError:
        raise DataError(f"The file holds too many objects, or nests them too deeply, to be read. {_REMEDY}") from None
    except (NotImplementedError, ValueError) as error:
        if not _UNSUPPORTED.fullmatch(str(error)):
            raise
        raise DataError(f"The file holds a kind of R object that cannot be read ({error}). {_REMEDY}") from None
    return parsed.object, parsed.extra.encoding


def _parsed(data: bytes, parser: Any) -> Any:
    """rdata fails on parts of a `glm` or a plot. In R's usual format, those can be passed over."""
    try:
        return parser.parse_data(data, altrep_constructor_dict=_Compact(parser))
    except DataError:  # our own refusal, which a second pass must not skip
        raise
    except (NotImplementedError, ValueError, AssertionError, LookupError) as error:
        if not (start := re.match(rb"(RDX\d\n)?X\n", data)):
            raise
        try:
            from bundlereg.files.r.skipping import Skipping
        except ImportError:  # rdata has moved the class that it extends
            raise error from None
    again = Skipping(memoryview(data)[start.end() :], expand_altrep=True, altrep_constructor_dict=_Compact(parser))
    parsed = again.parse_all()
    again.check_complete()
    return parsed


def kind(node: Any) -> str:
    """R's name for the type of an object, such as `REAL`, `STR` or `VEC`."""
    return str(node.info.type.name)


def pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """The names, as R's strings, and the values of a workspace or of a list of attributes."""
    while node is not None and kind(node) == "LIST":
        if node.tag is not None:
            yield (node.tag.referenced_object or node.tag).value, node.value[0]
        node = node.value[1]


def attributes(node: Any) -> dict[bytes, Any]:
    return {name.value: value for name, value in pairs(node.attributes)}


def classes(node: Any) -> list[bytes]:
    return [name.value for name in found.value] if (found := attributes(node).get(b"class")) else []


class _Compact(dict[bytes, Any]):
    """The ways to write out R's compact vectors. R stores `1:n` as three numbers, so sequences have a size limit."""

    def __init__(self, parser: Any) -> None:
        super().__init__(parser.DEFAULT_ALTREP_MAP)
        self.parser = parser
        self.size = 0.0
        for name in (b"compact_intseq", b"compact_realseq"):
            self[name] = lambda state, expand=self[name]: expand(self._counted(state))
        self[b"deferred_string"] = self._as_character
        self[b"wrap_list"] = self[b"wrap_real"]

    def __missing__(self, name: bytes) -> Any:
        raise DataError(f"The file holds a vector that only an R package can unpack ({name!r}). {_REMEDY}")

    def _counted(self, state: Any) -> Any:
        self.size += 8 * state.value[0]
        require_size(self.size, "The file expands to")
        return state

    def _as_character(self, state: Any) -> tuple[Any, list[Any]]:
        """R stores `as.character(x)` as the numbers, and spells them when they are first used."""
        numbers = state.value[0]
        penalty = int(state.value[1].value[0])
        plain = replace(numbers.info, object=False, attributes=False, tag=False, gp=0)
        info = replace(plain, type=self.parser.RObjectType.CHAR)
        values = np.ma.getdata(numbers.value)
        if values.dtype.kind == "f":
            gaps = np.isnan(values) & (values.view(np.uint64) & np.uint64(0xFFFFFFFF) == 1954)  # NA, and not NaN
        else:
            gaps = np.ma.getmaskarray(numbers.value)
        texts = [None if gap else _spelt(value, penalty).encode() for value, gap in zip(values.tolist(), gaps)]
        return replace(plain, type=self.parser.RObjectType.STR), [self.parser.RObject(info, t, None) for t in texts]


def _spelt(number: float, penalty: int) -> str:
    """A number as R writes it: to 15 digits, and with an exponent where that is shorter."""
    if isinstance(number, int):
        return str(number)
    if np.isnan(number):
        return "NaN"
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    digits, exponent = f"{number + 0.0:.14e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    fixed = f"{number + 0.0:.{max(len(digits.partition('.')[2]) - int(exponent), 0)}f}"
    scientific = f"{digits}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific

"""rdata's parser of R's usual format, extended to pass over objects that hold no data and that it cannot read."""

import io
from typing import Any

from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._xdr import ParserXDR

# R's numbers for its types. The marks are an unbound value and the base namespace.
_CODE = 21
_WEAK = 23
_RAW = 24
_PACKAGE = 248
_MARKS = (252, 250)
# Within byte code: a call or a list, either with attributes, and the definition and the use of a shared one.
_CALLS = (2, 6)
_WITH_ATTRIBUTES = (239, 240)
_DEFINITION = 244
_USE = 243
_HAS_ATTRIBUTES = 1 << 9


class Skipping(ParserXDR):
    """Reads byte code, raw vectors, weak references and packages' environments as `NULL`."""

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        known = [] if reference_list is None else reference_list
        flags = self.parse_int()
        if (kind := flags & 0xFF) not in (_CODE, _WEAK, _RAW, _PACKAGE, *_MARKS):
            self.file.seek(-4, io.SEEK_CUR)
            return super().parse_R_object(known)
        null = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _CODE:
            self.parse_int()
            self._pass_code(_CODE, known)
        elif kind == _PACKAGE:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(known)
        if kind in (_WEAK, _PACKAGE):
            known.append(null)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(known)
        return null

    def _pass_code(self, kind: int, known: list[Any]) -> None:
        """Move past byte code, or one of its constants."""
        if kind in (_USE, _DEFINITION):
            self.parse_int()
            if kind == _DEFINITION:
                self._pass_code(self.parse_int(), known)
            return
        if kind in _WITH_ATTRIBUTES:
            self.parse_R_object(known)
        self.parse_R_object(known)  # the instructions, a call's tag, or a plain constant
        parts = 0
        if kind == _CODE:
            parts = self.parse_int()
        elif kind in _CALLS + _WITH_ATTRIBUTES:
            parts = 2
        for _ in range(parts):
            self._pass_code(self.parse_int(), known)

"""`read`: tell a file's format, and hand it to that format's reader."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bundlereg.choices import DecimalMark
from bundlereg.errors import BundleRegError, DataError
from bundlereg.files.options import ReadOptions, several
from bundlereg.files.parquet import read_parquet
from bundlereg.files.r.objects import read_r
from bundlereg.files.source import contents, local_path
from bundlereg.files.stata import read_stata
from bundlereg.files.text.delimited import read_delimited
from bundlereg.files.workbook import read_workbook
from bundlereg.require import require_count


@dataclass(frozen=True)
class Format:
    name: str
    extensions: tuple[str, ...]
    signature: bytes
    reader: Callable[[bytes, ReadOptions], pd.DataFrame]


FORMATS = [
    Format(
        "an Excel workbook or other archive", (".xlsx", ".xls", ".xlsm"), rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_workbook
    ),
    Format("a Stata file", (".dta",), rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", read_stata),
    Format("an R file", (".rds", ".rda", ".rdata"), rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0|A\r?\n[23]\r?\n\d{6}", read_r),
    Format("a Parquet file", (".parquet", ".pq"), rb"PAR1[\x00-\x08\x15]", read_parquet),
    Format("plain text", (".csv", ".tsv", ".txt", ".tab"), rb"", read_delimited),
]


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: DecimalMark = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int | Sequence[int] | None = None,
    text: str | Sequence[str] | None = None,
    na: str | Sequence[str] | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read a local CSV, TSV, Excel, Stata, R or Parquet file, which may be compressed.

    Where a file can be read in two ways, the error names the option that settles it.

    Args:
        path: The file. Its extension gives the format.
        encoding: The encoding of text that is not UTF-8 and has no byte-order mark, such as `"cp1250"`. Without it,
            such text is read as cp1252, with a warning.
        sep: The character between the fields of a text file.
        decimal: The decimal mark, `"."` or `","`. The other may then group thousands.
        sheet: The sheet of a workbook, or the data frame of an R file: a name, or a number from 1.
        header: The row that holds the column names, from 1, as an editor or Excel numbers it.
        skip: Rows to leave out, numbered in the same way.
        text: Columns to keep as labels, however they look.
        na: Values that stand for a gap in every column.
        dates: The format of dates written as text, such as `"%d/%m/%Y"`.
    """
    options = ReadOptions(
        encoding=encoding,
        sep="\t" if sep == r"\t" else sep,
        decimal=decimal,
        sheet=sheet,
        header=None if header is None else require_count("header", header, 1),
        skip=several(skip),
        text=tuple(map(str, several(text))),
        na=tuple(map(str, several(na))),
        dates=dates,
    )
    file = local_path(path)
    try:
        expected = _by_extension(file)
        data = contents(file)
        found = next(kind for kind in FORMATS if re.match(kind.signature, data))
        if found is not expected:
            raise DataError(
                f"The extension promises {expected.name}, but the contents look like {found.name}. If the file is not "
                f"damaged, rename it to end in {found.extensions[0]}."
            )
        return found.reader(data, options)
    except DataError as error:
        raise DataError(f"In {str(file)!r}: {error}") from None
    except (BundleRegError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError:
        raise DataError(
            f"There is not enough memory to read {str(file)!r}. Free some, or save only the rows and columns that you "
            "need."
        ) from None
    except BaseException as error:  # the parsers raise any type on a damaged file, and a Rust panic is no Exception
        raise DataError(
            f"{str(file)!r} cannot be read ({type(error).__name__}: {str(error)[:200]}). It may be damaged, cut short "
            "or protected by a password. Save it again from the program that wrote it."
        ) from error


def _by_extension(file: Path) -> Format:
    name = re.sub(r"\.(gz|bz2|xz)$", "", file.name.lower())
    for kind in FORMATS:
        if name.endswith(kind.extensions):
            return kind
    known = ", ".join(extension for kind in FORMATS for extension in kind.extensions)
    raise DataError(f"The extension names no format that can be read. Use one of {known}, with .gz if compressed.")

"""Time zones, by the names under which a stored fit keeps them."""

import datetime
import os
import re
import zoneinfo

import pandas as pd

#: Stands in for a zone whose stored name does not say which it is. The instants are still right.
LOST = datetime.timezone(datetime.timedelta(0), "UTC, for a zone that was not stored")

#: How dateutil prints a zone from a file, and one at a fixed number of seconds from UTC.
_FILE = re.compile(r"tzfile\('(.*)'\)")
_OFFSET = re.compile(r"tzoffset\(.*, (-?\d+)\)")


def name_of(zone: datetime.tzinfo) -> str:
    """A fixed zone is stored by its offset, since its name, such as CEST, is whatever its maker chose."""
    offset = zone.utcoffset(None)
    if offset is not None and not isinstance(zone, zoneinfo.ZoneInfo):
        return str(datetime.timezone(offset))
    if file := _FILE.fullmatch(str(zone)):
        path = file[1] if "zoneinfo/" in file[1] or not os.path.isabs(file[1]) else os.path.realpath(file[1])
        return path.rpartition("zoneinfo/")[2]
    return str(zone)


def in_zone(universal: pd.Series, name: str) -> pd.Series:
    """Times in UTC, moved to the zone of a stored name. Release 0.2 stored whatever the zone printed."""
    zone: str | datetime.tzinfo = "UTC" if name == "tzutc()" else name
    if file := _FILE.fullmatch(name):
        zone = file[1].rpartition("zoneinfo/")[2]
    elif offset := _OFFSET.fullmatch(name):
        zone = datetime.timezone(datetime.timedelta(seconds=int(offset[1])))
    try:
        return universal.dt.tz_localize("UTC").dt.tz_convert(zone)
    except (KeyError, ValueError, TypeError):
        return universal.dt.tz_localize(LOST)


def is_lost(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.DatetimeTZDtype) and str(column.dtype.tz) == str(LOST)

"""The keys that say where a file is and how to read it."""

from __future__ import annotations

import codecs
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, field_validator

from roadfuse.core.settings import Settings
from roadfuse.networks.errors import suggestion


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone{suggestion(name, available_timezones())}") from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


class FileConfig(Settings):
    """Input on disk or in a database. Only `path` is needed where the file explains itself."""

    path: str | None = None
    """A file, a folder or a pattern such as `loops/*.csv.gz`, relative to the deployment's file."""
    format: str | None = None
    """The format plugin. By default it is recognised from the content."""
    columns: dict[str, str | list[str]] = Field(default_factory=dict)
    """The file's name for each clean column. Several are joined, as for a date and a time of day."""
    units: dict[str, str] = Field(default_factory=dict)
    """The file's unit for each clean column, such as `speed_kmh = "mph"`."""
    defaults: dict[str, str | datetime] = Field(default_factory=dict)
    """Values, in clean units, for columns that the file lacks, such as `duration_s = 300`."""
    missing: list[str] = Field(default_factory=list)
    """The provider's codes for a missing number, such as `[-1, 255]`."""
    header: list[str] = Field(default_factory=list)
    """Column names for a table that has none."""
    encoding: str | None = None
    """The text's encoding, such as `cp1251`."""
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    """The character between cells."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    sheet: str | None = None
    """The sheet of a workbook, or the matrix of an OMX file."""
    query: str | None = None
    """A SQL query to read, from `url` or from the SQLite file at `path`."""
    url: str | None = None
    """A SQLAlchemy URL. `${NAME}` stands for an environment variable, which keeps a password out of stored runs."""
    timezone: Zone | None = None
    """The zone of times that have no offset, where it is not the deployment's."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read a date such as 03/04/2024."""
    time_format: str | None = None
    """A `strptime` pattern, for times in a spelling that is not recognised."""
    stamp: Literal["start", "middle", "end"] = "start"
    """Which moment of its interval a row's time is."""
    repeated_hour: Literal["first", "second", "drop"] | None = None
    """What a time in the repeated autumn hour means where neither an offset nor the order of rows tells."""
    time_origin: datetime | None = None
    """The moment that a simulation's second 0 stands for. By default the deployment's `start`."""
    site_table: str | None = None
    """The file that describes a feed's sites, by default that of `[sensors]`; for a SUMO network, its zones."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise ValueError("unknown encoding; try utf-8, cp1252 or the like") from None
        return name and codecs.lookup(name).name

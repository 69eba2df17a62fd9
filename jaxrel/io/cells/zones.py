"""Time zones. Beside moments that have one, a date without is in their local time."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ...data.clock import DAY
from .table import Moments, Table

_ZONE = r"(?i):\d\d(?:[.,]\d+)?\s*(?:[ap]\.?m\.?)?\s*(?:z|utc|gmt|(?:utc|gmt)?\s*([+-])(\d\d):?(\d\d)?)$"


def _offsets(column: pl.Series) -> Moments | None:
    """Local time less UTC, in microseconds; NaN in a row that gives none."""
    if getattr(column.dtype, "time_zone", None):
        return (column.dt.replace_time_zone(None).dt.epoch("us") - column.dt.epoch("us")).cast(pl.Float64).to_numpy()
    if column.dtype != pl.String or not column.head(200).str.contains(_ZONE).any():
        return None
    sign, *fields = column.str.extract_groups(_ZONE).struct.unnest()
    hours, minutes = (each.cast(pl.Float64).fill_null(0).to_numpy() for each in fields)
    offsets = 6e7 * (60 * hours + minutes) * np.where(sign.eq_missing("-").to_numpy(), -1, 1)
    return np.where(column.str.contains(_ZONE).fill_null(False).to_numpy(), offsets, np.nan)


def on_one_clock(columns: Sequence[tuple[Table, str]], read: list[Moments], closing: bool) -> list[Moments]:
    """`read` has UTC where a zone was given. The result is in the local time of the last such moment, with no change
    for summer time, so that ages are true. With `closing`, the last column's days stand for their ends."""
    offsets = [_offsets(table.columns[name]) for table, name in columns]
    zoned = [(table, m, o) for (table, _), m, o in zip(columns, read, offsets, strict=True) if o is not None]
    if not zoned:
        return read
    zoned = [each for each in zoned if each[0].name] or zoned  # a date that the user typed says less of the plant
    moment, offset = (np.concatenate([each[n] for each in zoned]) for n in (1, 2))  # type: ignore[misc]
    local = moment + offset
    if not len(order := np.argsort(local)[: np.count_nonzero(~np.isnan(local))]):
        return read
    local, offset, found = local[order], offset[order], []
    for n, (moments, own) in enumerate(zip(read, offsets, strict=True)):
        nearest = np.searchsorted((local[1:] + local[:-1]) / 2, moments + DAY * (closing and n == len(read) - 1))
        found.append(moments + offset[-1] - offset[nearest] * (True if own is None else np.isnan(own)))
    if len(zoned) < len(read):
        where = "the local time of those that have one" if offset.any() else "UTC, as the others are"
        zoned[0][0].remarks.append(f"dates without a time zone are in {where}")
    return found

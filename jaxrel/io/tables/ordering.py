"""Putting a log's rows in order, at little cost when they nearly are."""

import numpy as np

from ...data.kinds import INSPECTION, START
from ...data.table import Index
from ..cells.table import Integers, Numbers

Order = Index | slice  # a slice when nothing has to move


def by_unit(units: Integers, moments: Numbers | None = None) -> Order:
    """The order by unit and then moment. Equal rows keep their places."""
    grouped = np.all(units[1:] >= units[:-1])
    if grouped and (moments is None or np.all((moments[1:] >= moments[:-1]) | (units[1:] != units[:-1]))):
        return slice(None)
    timely = moments is None or np.all(moments[1:] >= moments[:-1])
    by_moment = None if moments is None or timely else _stable_order(moments)
    return _stable_order_of_codes(units) if by_moment is None else by_moment[_stable_order_of_codes(units[by_moment])]


def _stable_order_of_codes(codes: Integers) -> Index:
    """Sorting values is several times as quick as sorting indices, so each code carries its index in its low bits."""
    keys = (codes.astype(np.int64) << 32) | np.arange(len(codes))
    keys.sort()
    return keys & 0xFFFFFFFF


def _stable_order(values: Numbers) -> Index:
    for step in (1e6, 1.0):  # whole seconds of a date, or whole ages
        codes = (values - values.min()) / step
        if codes.max() < 2**31 and np.array_equal(codes, whole := codes.astype(np.int64)):
            return _stable_order_of_codes(whole)
    return np.argsort(values, kind="stable")


def in_log_order(units: Integers, moments: Numbers, kind: Integers) -> Order:
    """By unit, moment, and then kind of event."""
    rows = by_unit(units, moments)
    units, moments, kind = units[rows], moments[rows], kind[rows]
    if kind.max(initial=0) == INSPECTION:  # it shows the unit as it was found
        kind = np.where(kind == INSPECTION, 2 * START + 1, 2 * kind)
    tied = (moments[1:] == moments[:-1]) & (units[1:] == units[:-1])
    if not np.any(tied & (kind[1:] < kind[:-1])):
        return rows
    rows, moving = np.arange(len(kind))[rows], np.flatnonzero(np.append(tied, False) | np.append(False, tied))
    rows[moving] = rows[moving[np.lexsort((kind[moving], np.cumsum(np.append(True, ~tied)[moving])))]]
    return rows

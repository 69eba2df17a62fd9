"""A lot that is worse than those before it, found as soon as its claims allow (after Wu and Meeker, "Early Detection of
Reliability Problems Using Information From Warranty Databases")."""

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ..data import Data, Lifetimes
from ..data.claims import claims_of, lots_of, months_of
from ..data.clock import DAY, TIME_UNITS
from ..data.table import Index, with_labels
from ..errors import InputError, check_count

RATIOS = np.array([1.5, 2.0, 3.0, 5.0, 10.0])[:, None]  # of a bad lot's rate of claims, each as likely as the others
ByMonth = Float[np.ndarray, "lots months"]


def _in_months(data: Lifetimes) -> tuple[Index, Index, Index]:
    """For each row: the first and the last month since its lot's that are on record in full; and its claim's."""
    claims, labels = claims_of(data), data.labels
    came, ends = np.nan_to_num(claims.known_at), np.fmin(claims.age, claims.leaves)
    if not claims.tick and claims.made.all():  # a chart, whose month of shipping counts with the next
        month = TIME_UNITS["months"] / TIME_UNITS[labels.time_unit or "months"]
        first, last, own = (np.floor(each / month + 1e-6).astype(int) for each in (claims.entry, ends, came))
        return first + 1, last, own
    assert labels.today is not None
    dated, tomorrow = with_labels(data, claims=claims), np.datetime64(int(labels.today // DAY) + 1, "D")
    lot, first, last, own = (months_of(dated, claims.age - each) for each in (0.0, claims.entry, ends, came))
    last = np.minimum(last, tomorrow.astype("datetime64[M]").astype(int) - 1)
    return first - lot + (claims.entry > 0), last - lot, own - lot


def _by_month(data: Lifetimes, lot: Index) -> tuple[ByMonth, ByMonth]:
    """The units at risk in each month since their lot's, and their claims."""
    claimed, (first, last, own) = claims_of(data).claimed, _in_months(data)
    stop = np.maximum(np.where(claimed, np.minimum(own, last), last) + 1, first)
    shape = lot.max() + 1, stop.max() + 1

    def counted(month: Index, rows: np.ndarray | bool = True) -> ByMonth:
        cells = lot * shape[1] + np.clip(month, 0, shape[1] - 1)
        return np.bincount(cells, data.counts * rows, np.prod(shape)).reshape(shape)

    return np.cumsum(counted(first) - counted(stop), axis=1).round(6), counted(
        own, claimed & (own >= first) & (own <= last)
    )


def early_warning(data: Data, false_alarms: float = 0.05, lots: int | None = None) -> pl.DataFrame:
    """Set each month's units beside the earlier ones at the same ages, and raise an alarm if they are clearly worse.

    It needs no model, since all lots share the same lags. The evidence is a likelihood ratio that may be looked at
    every month without raising the rate of false alarms. A lot with an alarm is left out of later comparisons.

    Args:
        data: Warranty records, a chart, or dated lives. Lots are months of production, or else of sale.
        false_alarms: The chance of any alarm at all, over all lots and looks, if every lot is alike.
        lots: The number over which that holds; by default those in the data. For a watch that goes on, give the
            number that there will be.

    Returns:
        A row for each `lot`: its `units`; its `claims` in whole months, and those `expected` at the earlier lots'
        rates; their `ratio`; the `evidence`, which raises an `alarm` at 1; and the `months` after the lot's own at
        which it first did.
    """
    if not isinstance(data, Lifetimes):
        raise InputError(f"early_warning needs warranty records from read_lifetimes, not {type(data).__name__}")
    if not 0 < false_alarms < 1:
        raise InputError(f"false_alarms must lie between 0 and 1, not {false_alarms!r}")
    codes, names, _ = lots_of(data)
    if lots is not None:
        check_count("lots", lots, least=len(names))
    (at_risk, claims), threshold = _by_month(data, codes), np.log(max((lots or len(names)) - 1, 1) / false_alarms)
    before, rows = np.zeros((2, at_risk.shape[1])), []
    for name, units, risk, own in zip(names.tolist(), np.bincount(codes, data.counts), at_risk, claims, strict=True):
        used = (before[0] > 0) & (risk > 0)
        share = np.divide(risk, risk + before[0], np.zeros(len(risk)), where=used)
        # Given a month's claims in all, the lot's own are binomial, whatever the rate at that age.
        steps = used * (own * np.log(RATIOS) - (own + before[1]) * np.log1p((RATIOS - 1) * share))
        evidence = special.logsumexp(np.cumsum(steps, axis=1), axis=0, b=1 / len(RATIOS)) - threshold
        alarm, expected = bool(evidence.max() >= 0), float(risk[used] @ (before[1, used] / before[0, used]))
        row = {"lot": name, "units": units, "claims": own.sum(), "expected": expected if used.any() else None}
        row |= {"ratio": own @ used / expected if expected else None, "evidence": np.exp(min(evidence.max(), 700))}
        rows.append(row | {"alarm": alarm, "months": int(np.argmax(evidence >= 0)) if alarm else None})
        before += 0 if alarm else np.array([risk, own])
    return pl.DataFrame(rows, schema_overrides={"expected": pl.Float64, "ratio": pl.Float64, "months": pl.Int64})

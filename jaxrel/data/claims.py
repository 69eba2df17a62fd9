"""Warranty records: for each row, what is known of its production, sale, failure and report."""

from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .clock import DAY, TIME_UNITS
from .plain_lifetimes import BaseLifetimes
from .table import Column, Index, distinct_rows, evolve, value_names, with_labels

Parts = TypeVar("Parts", bound=BaseLifetimes)
Times = Float[np.ndarray, "rows"]
Flags = Bool[np.ndarray, "rows"]
NO_SALE = (
    "units have no date of sale. A plain law counts their ages from production, which makes lives look longer, and "
    "wear steeper or milder than it is; the model warranty allows for the lag."
)
NO_REPORT = (
    "The claims have no dates of report, so each is taken to be on record from the day of its failure. If they come "
    "in later, the latest failures are missing, and every forecast is too low: give the usual delay to the model "
    "warranty, with reporting_delay= (--reporting-delay)."
)
GOLDEN = 0.6180339887498949


class Claims(NamedTuple):
    """Times count from each row's origin: its production if that is known, or else its sale. NaN is unknown."""

    age: Times  # up to which claims are on record
    made: Flags  # whether the origin is production
    sale: Times
    claimed: Flags
    failure: Times
    report: Times
    # With dates, the origin lies within half of this on either side. Without, a claim came up to so much earlier.
    blur: Times
    entry: Times  # from which claims are on record
    leaves: Times  # service, without a claim
    mileage: Times  # at the claim
    cost: Times  # of the claim
    tick: float = 0.0  # to which dates are rounded; 0 for a chart, or a table of ages
    mileage_limit: float | None = None
    lead: float = 0.0  # half a month, if a chart's lots were shipped all through their months, and not at their ends

    @classmethod
    def of_lives(cls, parts: BaseLifetimes, as_chart: bool = False) -> "Claims":
        """Lives between dates run from a sale to a failure. All others run from production to a report."""
        labels, ends, failed = parts.labels, parts.unit_ends(), np.asarray(parts.failed)
        unknown, dated = np.full(parts.size, np.nan), labels.reach is not None and not as_chart
        when = np.where(failed, ends, np.nan)
        return cls(
            age=ends if labels.reach is None else np.where(failed | dated, labels.reach, ends),
            made=np.full(parts.size, not dated),
            sale=np.zeros(parts.size) if dated else unknown,
            claimed=failed,
            failure=when if dated else unknown,
            report=unknown if dated else when,
            blur=ends - parts.time,
            entry=np.zeros(parts.size) if parts.entry is None else np.asarray(parts.entry),
            leaves=np.where(~failed & ~parts.in_service & dated, ends, np.nan),
            mileage=unknown,
            cost=unknown,
        )

    def from_mid_month(self, lead: float) -> Self:
        """A chart's ages count from the end of the month of shipping, whose returns are with those of the next."""
        if not lead:
            return self
        first = self.claimed & (self.report - self.blur <= 0)
        later: dict = {"age": self.age + lead, "report": self.report + lead, "blur": self.blur + lead * first}
        return self._replace(**later, entry=self.entry + lead * (self.entry > 0), lead=lead)

    def take(self, rows: Index) -> Self:
        by_row: dict = {
            name: each[rows] for name, each in self._asdict().items() if isinstance(each, np.ndarray) and each.ndim
        }
        return self._replace(**by_row)

    @property
    def known_at(self) -> Times:
        """When each claim came on record. Without the date of its report, that of its failure stands in."""
        return np.where(np.isnan(self.report), self.failure, self.report)

    @property
    def has_reports(self) -> bool:
        """Whether most claims have the date of theirs."""
        return 2 * np.isnan(self.report[self.claimed]).sum() <= self.claimed.sum()

    @property
    def registered(self) -> Flags:
        """The rows whose sales lag is on record."""
        return self.made & ~np.isnan(self.sale)

    def without(self, rows: Flags) -> Self:
        """As if these rows had no claim."""
        gone = {name: np.where(rows, np.nan, getattr(self, name)) for name in ("failure", "report", "mileage", "cost")}
        blur = self.blur if self.tick else np.where(rows, 0.0, self.blur)
        return self._replace(claimed=self.claimed & ~rows, blur=blur, **gone)  # type: ignore[arg-type]

    def struck_off(self, rows: Flags) -> Self:
        """The same for claims that do not count. Where only claims have dates of sale, these lose theirs."""
        forgotten = rows & self.made & (not np.any(self.registered & ~self.claimed))
        return self.without(rows)._replace(sale=np.where(forgotten, np.nan, self.sale))

    def ended_by_others(self, rows: Flags) -> Self:
        """As if these rows had left service when they were claimed."""
        leaves = np.where(rows & self.claimed, np.fmin(self.failure, self.report), self.leaves)
        return self.without(rows)._replace(leaves=leaves)

    def share_registered(self, counts: Times) -> float:
        """Of the older half of the units without a claim, nearly all of which must have been sold."""
        rows = self.made & ~self.claimed
        rows &= self.age >= (np.median(self.age[rows]) if rows.any() else 0)
        return float(counts @ (rows & self.registered) / (counts @ rows)) if counts @ rows else 1.0

    def as_of(self, ages: Times, share_registered: float) -> Self:
        """What was on record at these ages. A sale that only its later claim brought to light was not."""
        later = self.claimed & (self.known_at > ages + 1e-9 * np.abs(ages))
        unseen = later & (np.cumsum(later) * GOLDEN % 1 >= share_registered)
        sale = np.where(self.made & (unseen | (self.sale > ages)), np.nan, self.sale)
        leaves = np.where(self.leaves > ages, np.nan, self.leaves)
        return self.without(later)._replace(age=np.minimum(self.age, ages), sale=sale, leaves=leaves)


def claims_of(parts: BaseLifetimes) -> Claims:
    return parts.labels.claims or Claims.of_lives(parts)


def by_report(parts: Parts, claims: Claims) -> Parts:
    """The same rows as lives from their origins to their reports, which is the clock on which claims come in."""
    ends = np.where(claims.claimed, np.maximum(claims.known_at, claims.tick / 2), np.fmin(claims.age, claims.leaves))
    inside = not claims.tick and bool(claims.blur.any())
    labels = evolve(parts.labels, claims=claims, retired=~np.isnan(claims.leaves), replaced=None)
    if claims.lead and labels.reach is not None:
        unlisted = None if labels.unlisted is None else np.maximum(labels.unlisted, [0, claims.lead])
        months = np.floor(labels.reach / (2 * claims.lead) + 1e-6)
        labels = evolve(labels, reach=(2 * months + 1) * claims.lead, unlisted=unlisted)
    return evolve(
        parts,
        time=ends - claims.blur if inside else ends,
        upper=ends if inside else None,
        failed=claims.claimed,
        entry=np.minimum(claims.entry, ends) if claims.entry.any() else None,
        labels=evolve(labels, reach=claims.age) if claims.tick else labels,
    )


def months_of(parts: BaseLifetimes, ago: Times) -> Index:
    """The calendar months, counted from 1970, that lie so long before the end of dated claims."""
    labels = parts.labels
    assert labels.today is not None and labels.claims is not None
    length = TIME_UNITS[labels.time_unit or "days"]
    today = np.datetime64(int(labels.today // DAY), "D")
    if labels.claims.tick * length > 2 * DAY:  # whole months, of the average length
        return today.astype("datetime64[M]").astype(int) - np.rint(ago / labels.claims.tick).astype(int)
    return (today - np.rint(ago * length / DAY).astype(int)).astype("datetime64[M]").astype(int)


def lots_of(parts: BaseLifetimes) -> Column:
    """Each row's month of origin, the earliest first; or its row of a chart."""
    labels, claims = parts.labels, claims_of(parts)
    if labels.reach is None:
        raise InputError("the data have no calendar, so they have no lots; read dates, or a chart")
    if claims.tick or (labels.today is not None and not claims.made.any()):
        months = months_of(with_labels(parts, claims=claims), claims.age)
        rows, codes = distinct_rows(months)
        return Column(codes, months[rows].astype("datetime64[M]").astype(str))
    named = labels.columns.get("unit") if claims.made.all() else None
    rows, codes = distinct_rows(-labels.reach, *([] if named is None else [named.codes]))
    if named is None:
        return Column(codes, np.array([f"age {age:g}" for age in labels.reach[rows]]))
    return Column(codes, value_names(named.values)[named.codes[rows]])


def lumped(parts: Parts, columns: tuple[str, ...]) -> Parts:
    """Units without a claim that are alike, in their dates and in these `columns`, as one row with a count."""
    claims, labels = claims_of(parts), parts.labels
    if not claims.tick:
        return parts
    kept = {key: each for key, each in labels.columns.items() if key in map(labels.spelling, columns)}
    alone = np.where(claims.claimed, np.cumsum(claims.claimed), 0)
    times = claims.age, claims.made, claims.sale, claims.blur, claims.entry, claims.leaves
    rows, which = distinct_rows(*times, *(each.codes for each in kept.values()), alone)
    return evolve(with_labels(parts, columns=kept).take(rows), count=np.bincount(which, parts.counts))

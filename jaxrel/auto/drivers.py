"""The search of a table's columns for those that drive its failures.

Columns come in freely and go out at the thresholds of Benjamini and Gavrilov, "A simple forward selection procedure
based on false discovery rate control". Repairable units may differ beyond their columns, or any column of unequal
units would seem to matter.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..data import Data, Events, Lifetimes, failures_in
from ..data.cuts import Failures
from ..data.exposure import Exposure, exposure, sampled
from ..data.kinds import PM
from ..data.spells import change_with_time
from ..solvers.log_linear import UNRELATED, LogLinear
from .bookkeeping import upper_limit
from .columns import Form, forms_of, usable_columns
from .screening import Terms, calendar_edges, clock, levels, pooled_variance, score, screen

FALSE_DISCOVERIES, WORTH_A_LOOK, FEWEST_FAILURES, MOST_KEPT = 0.05, 0.2, 8, 6
KEPT, PROXY, TWIN, PERHAPS, NO_SIGN, UNTRIED = "kept", "proxy", "as good", "perhaps", "no sign", "not tried"
SHAPE = "shape"
FEW_LEVELS, OTHER_SHAPE = 6, 0.005  # of a column whose groups are analysed apart; and the chance of a needless split


class Driver(NamedTuple):
    column: str
    verdict: str
    term: str | None = None
    p_value: float | None = None  # given the kept columns
    note: str | None = None  # for a proxy or a twin, the column that it goes with; or why it was not tried


class Drivers(NamedTuple):
    columns: Sequence[Driver] = ()
    effect: str = "time"
    coefficients: int = 0  # of the kept ones
    splitting: str | None = None  # a column whose groups age in different ways, which no covariate allows for

    def those(self, *verdicts: str) -> list[Driver]:
        return [each for each in self.columns if each.verdict in verdicts]

    @property
    def terms(self) -> list[str]:
        return [each.term or "" for each in self.those(KEPT)]

    def to_frame(self) -> pl.DataFrame:
        schema = dict.fromkeys(Driver._fields, pl.String) | {"p_value": pl.Float64}
        return pl.DataFrame(list(map(tuple, self.columns)), schema, orient="row")  # type: ignore[arg-type]


def _age_bands(data: Data) -> np.ndarray:
    """Their edges. With a level for each, the baseline of lives has any shape, as in Cox's model."""
    _, ages, counts = Failures.of(data)
    bands, order = int(np.clip(counts.sum() // 10, 1, 10)), np.argsort(ages)
    return np.unique(ages[order][np.searchsorted(np.cumsum(counts[order]) / counts.sum(), np.arange(1, bands) / bands)])


def _baseline(data: Data, points: Exposure) -> list[Terms]:
    """What else moves the rate. Age counts only if it shows within units, or it would take a vintage's place."""
    if not isinstance(data, Events):
        ages = points.clocks["age"]
        return [np.log(np.maximum(ages / ages.max(), 1e-9))[:, None] / 2, levels(points.period)]
    terms, variance = [clock(points, "pm")] * data.holds(PM), pooled_variance(data)
    terms += [clock(points, "age")] * (abs(score(points, [clock(points, "age"), *terms], UNRELATED)) > 2.5)
    periods = levels(points.period)
    for more in (clock(points, "repair"), periods)[: 1 + bool(periods.size)]:
        gain = screen(points, [*terms, more], variance).loglik - screen(points, terms, variance).loglik
        terms += [more] * bool(special.chdtrc(more.shape[1], 2 * max(gain, 0)) < 0.01)
    return terms


class _Search:
    def __init__(self, data: Data, points: Exposure, forms: list[Form]) -> None:
        self.data, self.points, self.baseline, self.forms = data, points, _baseline(data, points), forms
        self._fit = cache(self._fit)  # type: ignore[method-assign]

    def _fit(self, chosen: frozenset[int]) -> LogLinear:
        terms = [*self.baseline, *(self.forms[n].values for n in chosen)]
        return screen(self.points, terms, pooled_variance(self.data))

    def chance(self, form: int, given: Sequence[int]) -> float:
        """The likelihood ratio's p-value, taken to an F law as if it were of so many normal observations. For a log
        those are its units, as far as their own differences outweigh the chance in their counts."""
        others = frozenset(given) - {form}
        without, df = self._fit(others), self.forms[form].values.shape[1]
        gain, size = max(self._fit(others | {form}).loglik - without.loglik, 0.0), failures_in(self.data) + 10
        if isinstance(self.data, Events) and self.forms[form].column in self.data.labels.columns:
            excess = without.variance * failures_in(self.data) / self.data.size
            size = self.data.size * (1 + 1 / excess) ** 2 if self.data.size > 2 else 0
        spare = size - 1 - df - sum(self.forms[n].values.shape[1] for n in others)
        return float(special.fdtrc(df, spare, np.expm1(min(2 * gain / size, 500)) * spare / df)) if spare > 0 else 1.0

    def paid(self, form: int, given: Sequence[int]) -> float:
        """The same, allowing for the other forms of its column."""
        return min(1.0, self.chance(form, given) * sum(each.column == self.forms[form].column for each in self.forms))

    def best_form(self, column: str, given: Sequence[int]) -> tuple[float, int]:
        return min((self.paid(n, given), n) for n, each in enumerate(self.forms) if each.column == column)

    def select(self) -> list[int]:
        """A cause shows more clearly beside the others, and a proxy less, so the test is on the way out."""
        left, kept = list(dict.fromkeys(each.column for each in self.forms)), list[int]()
        tried = len(left)
        while left and len(kept) < MOST_KEPT:
            chance, form = min(self.best_form(each, kept) for each in left)
            if chance > (WORTH_A_LOOK if tried <= 2 * MOST_KEPT else FALSE_DISCOVERIES):
                break
            left.remove(self.forms[form].column)
            kept.append(form)
        entered = [self.forms[n].column for n in kept]
        while count := len(kept):
            chance, weakest = max((self.paid(n, kept), n) for n in kept)
            if chance <= FALSE_DISCOVERIES * min(1, count / (tried + 1 - count * (1 - FALSE_DISCOVERIES))):
                break
            kept.remove(weakest)
        for column in left + [each for each in entered if each not in (self.forms[n].column for n in kept)]:
            kept = self._simpler(column, kept)
        return kept

    def _stands_in(self, column: str, kept: list[int]) -> tuple[int, int, bool] | None:
        """If this column would count in the place of a kept one: its form, that one, and if it is then needless."""
        in_place = [(*self.best_form(column, [each for each in kept if each != n]), n) for n in kept]
        chance, form, displaced = min(in_place, default=(1.0, 0, 0))
        if chance > FALSE_DISCOVERIES:
            return None
        return form, displaced, self.chance(displaced, [*kept, form]) > FALSE_DISCOVERIES

    def _simpler(self, column: str, kept: list[int]) -> list[int]:
        """Of two columns that explain as much, that with fewer levels is kept."""
        if (found := self._stands_in(column, kept)) is None:
            return kept
        form, displaced, needless = found
        fewer = self.forms[form].values.shape[1] < self.forms[displaced].values.shape[1]
        return [form if n == displaced and needless and fewer else n for n in kept]

    def splitting(self, kept: list[int]) -> str | None:
        """The column of a few named groups, if any, with which the rate's slope in age changes most clearly."""
        data, points, variance = self.data, self.points, pooled_variance(self.data)
        age = clock(points, "pm" if isinstance(data, Events) and data.holds(PM) else "age")
        chances = {}
        for n, (column, term, values) in enumerate(self.forms):
            named = term == column in data.labels.columns and data.labels.column(column).values.dtype.kind in "UO"
            if named and values.shape[1] < FEW_LEVELS:
                terms = [*self.baseline, age, *(self.forms[each].values for each in {*kept, n})]
                alike, apart = (screen(points, each, variance).loglik for each in (terms, [*terms, values * age]))
                chances[column] = special.chdtrc(values.shape[1], 2 * max(apart - alike, 0.0))
        clear = [each for each in chances if chances[each] * len(chances) < OTHER_SHAPE]
        return min(clear, key=chances.__getitem__, default=None)

    def verdict(self, column: str, kept: list[int]) -> Driver:
        if (form := next((n for n in kept if self.forms[n].column == column), None)) is not None:
            return Driver(column, KEPT, self.forms[form].term, self.paid(form, kept))
        chance, form = self.best_form(column, kept)
        found = Driver(column, PERHAPS if chance < FALSE_DISCOVERIES else NO_SIGN, self.forms[form].term, chance)
        if found.verdict == PERHAPS or (other := self._stands_in(column, kept)) is None:
            return found
        return found._replace(verdict=TWIN if other[2] else PROXY, note=self.forms[other[1]].column)


def find_drivers(whole: Data, wanted: Sequence[str] | None) -> Drivers:
    names, untried = usable_columns(whole, wanted)
    if failures_in(whole) < FEWEST_FAILURES:
        names, untried = [], dict.fromkeys(names, "there are too few failures") | untried
    if isinstance(whole, Lifetimes) and wanted is None and (limit := upper_limit(whole)) is not None:
        names, untried = [], dict.fromkeys(names, f"the lives may be cut off at {limit}") | untried
    if isinstance(whole, Lifetimes) and whole.limit is not None:
        names, untried = [], dict.fromkeys(names, "the search does not allow for limits") | untried
    found, coefficients, splitting = list[Driver](), 0, None
    if names:
        data, repairable, forms = sampled(whole), isinstance(whole, Events), []
        points = exposure(data, calendar_edges(data) if repairable else _age_bands(data), repairable, names)
        for name in names:
            if isinstance(own := forms_of(data, points, name), str):
                untried[name] = own
            else:
                forms += own
        if forms:
            kept = (search := _Search(data, points, forms)).select()
            coefficients = sum(forms[n].values.shape[1] for n in kept)
            found = [search.verdict(name, kept) for name in names if name not in untried]
            splitting = search.splitting(kept)
            found = [e._replace(verdict=SHAPE) if e.column == splitting and e.verdict != KEPT else e for e in found]
    found.sort(key=lambda each: (each.verdict != KEPT, each.p_value))
    found += [Driver(name, UNTRIED, note=why) for name, why in untried.items()]
    changing = change_with_time(whole, [each.column for each in found if each.verdict == KEPT])
    on_hazard = isinstance(whole, Events) or changing or whole.labels.part is not None
    return Drivers(found, "hazard" if on_hazard else "time", coefficients, splitting)

"""Dated fleets of kinds that no model of jaxrel describes, simulated in NumPy alone. The tests use them too.

40 units are installed evenly over three years, and the log ends a year later. Each fleet runs on past that end, so the
count that a forecast should have given is known.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import polars as pl

FIRST_DAY, LAST_INSTALL, END = np.datetime64("2020-01-01T00:00:00"), 1095.0, 1460.0
STEP = 0.25  # days; the rate is taken as steady within one


class Kind(NamedTuple):
    shape: float = 1.0
    scale: float = 180.0
    frailty: float = 0.0  # the variance of a gamma factor on each unit's rate
    calendar: Callable[[np.ndarray], np.ndarray] = np.ones_like  # a factor on all units' rates, by the day
    culled: bool = False  # a unit is retired, on record, soon after a third failure in 180 days
    vanishing: float = 0.0  # the share that leave at a random time, with no record
    pm_every: tuple[float, float] | None = None  # the interval, and its spread either way
    pm_works: float = 1.0  # the chance that a PM renews the unit
    horizon: float = 180.0
    units: int = 40
    steady: float = 0.0  # a rate on top of the power law's
    pm_leaves: float = 0.0  # the share of its virtual age that a unit keeps when a PM works
    follow_ups: float = 0.0  # the chance that a failure gets a second order, 0.5 to 5 days later
    found_at_pm: float = 0.0  # the share of faults that are logged on the day of the next PM
    vintages: bool = False  # the older half fails at 1 in 120, the newer at 1 in 300; the log starts on day 730
    drivers: bool = False  # heavy duty doubles the rate, maker C has 1.8 times, and one site has mostly heavy duty
    innocent: int = 0  # further columns of the register, which have no effect
    costs: tuple[float, float] = (1.0, 5.0)  # of planned work, and of a failure

    def cumulative_hazard(self, age: np.ndarray) -> np.ndarray:
        return self.steady * age + (age / self.scale) ** self.shape


KINDS = {
    "control": Kind(),
    "culled": Kind(1.4, 260, frailty=0.5, culled=True),
    "vanished": Kind(1.4, 260, vanishing=0.3),
    "season": Kind(calendar=lambda day: 1 + 0.6 * np.sin(2 * np.pi * day / 365.25), horizon=90),
    "trend": Kind(calendar=lambda day: np.exp(0.3 * (day - END / 2) / 365.25)),
    "shock": Kind(calendar=lambda day: np.where((day > END - 270) & (day <= END - 90), 2.5, 1.0)),
    "maintained": Kind(2.2, 400, pm_every=(180, 30), pm_works=0.8, units=60),
}
CONFOUNDED = {
    "follow-ups": Kind(1.6, 350, follow_ups=0.3, horizon=365),
    "steady follow-ups": Kind(follow_ups=0.3, horizon=365),
    "found at PM": Kind(pm_every=(120, 15), pm_works=0.0, found_at_pm=0.3),
    "vintages": Kind(vintages=True),
    "beyond the data": Kind(4, 200, steady=1 / 500, pm_every=(120, 12), costs=(1, 2)),
    "partial PMs": Kind(3, 350, pm_every=(180, 0), pm_leaves=0.5, units=16),
    "unequal with PMs": Kind(2, 200, frailty=1.0, pm_every=(180, 18)),
    "drivers": Kind(2.2, 400, pm_every=(180, 30), pm_works=0.8, units=60, drivers=True),
}


class Fleet(NamedTuple):
    orders: pl.DataFrame  # all of them, past the end too
    register: pl.DataFrame
    horizon: float
    start: float | None = None  # the day on which the log begins, if units were there before

    def reading(self, end: float = END) -> dict:
        """The arguments of `read_events`, for an export made on this day."""
        today = dates(end)[()].item()
        register = self.register.filter(pl.col("installed") < today)
        register = register.with_columns(pl.when(pl.col("retired") <= today).then("retired"))
        window = {"end": today} | ({} if self.start is None else {"start": dates(self.start)[()].item()})
        orders = self.orders.filter(pl.col("date").is_between(window.get("start", pl.col("date")), today))
        return {"source": orders, "register": register} | window

    def count(self, first: float = END, last: float | None = None) -> int:
        """The failures between two days; by default, in the horizon after the end."""
        days = dates([first, first + self.horizon if last is None else last]).tolist()
        return self.orders.filter(pl.col("date").is_between(*days, closed="right"), event="failure").height


def dates(days: np.ndarray | list | float) -> np.ndarray:
    return FIRST_DAY + (np.asarray(days) * 86_400e6).astype("timedelta64[us]")


def _history(
    kind: Kind, born: float, factor: float, phase: float, generator: np.random.Generator
) -> tuple[list, list, float]:
    """The days of a unit's failures and of its PMs, and that of its retirement."""
    last, pms = END + 2 * kind.horizon, np.zeros(0)
    if kind.pm_every is not None:
        every, spread = kind.pm_every
        pms = born + np.cumsum(every + generator.uniform(-spread, spread, int(last / (every - spread))))
    renewals = np.append(born, pms[generator.random(len(pms)) < kind.pm_works])
    days = np.arange(born, last, STEP)
    kept = np.array([*accumulate(np.diff(renewals), lambda age, gap: kind.pm_leaves * (age + gap), initial=0.0)])
    latest = np.searchsorted(renewals, days, side="right") - 1
    age = kept[latest] + days - renewals[latest]
    hazard = factor * (kind.cumulative_hazard(age + STEP) - kind.cumulative_hazard(age)) * kind.calendar(days + phase)
    own = generator.gamma(1 / kind.frailty, kind.frailty) if kind.frailty else 1.0
    failures = np.repeat(days, generator.poisson(own * hazard))
    failures, retired, gone = np.sort(failures + generator.uniform(0, STEP, len(failures))), np.nan, last
    if kind.follow_ups:
        followed = failures[generator.random(len(failures)) < kind.follow_ups]
        failures = np.sort(np.append(failures, followed + generator.uniform(0.5, 5, len(followed))))
    if kind.found_at_pm:
        found = generator.random(len(failures)) < kind.found_at_pm
        failures = np.where(found, np.append(pms, np.inf)[np.searchsorted(pms, failures)], failures)
    if kind.culled and len(third := np.flatnonzero(failures[2:] - failures[:-2] <= 180)):
        retired = gone = failures[third[0] + 2] + generator.uniform(1, 20)
    if generator.random() < kind.vanishing:
        gone = generator.uniform(born, END)
    return list(failures[failures < gone]), list(pms[pms < gone]), retired


def _columns(kind: Kind, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Those of the register, beside the dates."""
    order, columns = np.arange(kind.units), {}
    if kind.vintages:
        columns["vintage"] = np.where(order < kind.units // 2, "old", "new")
    if kind.drivers:
        site, maker = (generator.permutation(order % 3) for _ in range(2))
        heavy = generator.random(kind.units) < np.where(site == 0, 0.85, 0.25)
        columns |= {"duty": np.where(heavy, "heavy", "light"), "maker": np.array(["A", "B", "C"])[maker]}
        columns["site"] = np.array(["quarry", "mill", "port"])[site]
    for n in range(kind.innocent):
        text = np.array([*"pqrs"])[generator.permutation(order % (2 + n % 3))]
        columns[f"tag{n}"] = text if n % 2 else generator.normal(50, 10, kind.units).round(1)
    return columns


def simulate(name: str, seed: int, **changes: object) -> Fleet:
    kind, generator = (KINDS | CONFOUNDED)[name]._replace(**changes), np.random.default_rng([seed, *name.encode()])
    born, phase = np.linspace(0, LAST_INSTALL, kind.units), generator.uniform(0, 365.25) * (name == "season")
    columns, factors = _columns(kind, np.random.default_rng([seed, *b"columns"])), np.ones(kind.units)
    if kind.vintages:
        born = np.append(np.linspace(-1825, -1095, kind.units // 2), np.linspace(0, 730, -(-kind.units // 2)))
        factors = kind.scale / np.where(columns["vintage"] == "old", 120, 300)
    if kind.drivers:
        factors = np.where(columns["duty"] == "heavy", 2, 1) * np.where(columns["maker"] == "C", 1.8, 1)
    names, rows, retired = [f"U{n:02d}" for n in range(kind.units)], [], []
    for unit, day, factor in zip(names, born, factors, strict=True):
        failures, pms, left = _history(kind, day, factor, phase, generator)
        rows += [(unit, each, "failure") for each in failures] + [(unit, each, "pm") for each in pms]
        retired.append(left)
    unit, day, event = zip(*rows, strict=True)
    with np.errstate(invalid="ignore"):  # NaN becomes a blank date
        register = pl.DataFrame({"unit": names, "installed": dates(born), "retired": dates(retired)} | columns)
    orders = pl.DataFrame({"unit": unit, "date": dates(list(day)), "event": event})
    return Fleet(orders, register, kind.horizon, 730.0 if kind.vintages else None)


def true_cost_rate(kind: Kind, interval: float) -> float:
    """Per day, of the average unit over ten years from new. The planned work is a PM where the kind has those, and else
    an overhaul to new. An infinite interval is none."""
    life, (planned, failure) = 3650.0, kind.costs
    factor = 1.45 * 1.267 if kind.drivers else 0.5 * kind.scale * (1 / 120 + 1 / 300) if kind.vintages else 1.0
    interval = min(interval, life)
    ages, chances, total = np.zeros(1), np.ones(1), 0.0
    works = 1.0 if kind.pm_every is None else kind.pm_works
    for _ in range(cycles := int(np.ceil(life / interval))):
        total += chances @ (kind.cumulative_hazard(ages + interval) - kind.cumulative_hazard(ages))
        ages = np.append(kind.pm_leaves * (chances @ ages + interval), ages + interval)[:40]
        chances = np.append(works, (1 - works) * chances)[:40]
        chances /= chances.sum() or 1.0
        ages, chances = (ages, chances) if works else (ages[1:2], np.ones(1))
    return (planned * (interval < life) + failure * factor * total / cycles) / interval


def _chart(claims: np.ndarray, months: int, lot: int) -> pl.DataFrame:
    names = np.arange(months + 1) + np.datetime64("2022-01")
    cells = {str(names[m]): [int(claims[s, m]) if s < m else None for s in range(months)] for m in range(1, months + 1)}
    return pl.DataFrame({"Ship month": names[:-1].astype(str), "Shipped": [lot] * months} | cells)


def warranty_chart(seed: int, months: int = 24, lot: int = 1000, cover: int = 12) -> tuple[pl.DataFrame, np.ndarray]:
    """Of parts with Weibull(1.5, 100) lives, whose claims stop at the end of cover; and each later month's claims."""
    generator, claims = np.random.default_rng(seed), np.zeros((months, months + cover + 1), int)
    for shipped, ages in enumerate(np.ceil(100 * generator.weibull(1.5, (months, lot))).astype(int)):
        np.add.at(claims[shipped], shipped + ages[ages <= cover], 1)
    return _chart(claims, months, lot), claims[:, months + 1 :].sum(axis=0)


def lagged_claims(seed: int, months: int = 18, lot: int = 2000) -> np.ndarray:
    """The month since shipping in which each lot's parts are claimed. Their hazard is 1 in 400; their sales lag 2
    months on average, and their reports 1."""
    generator = np.random.default_rng([seed, *b"lagged"])
    return np.ceil(sum(generator.exponential(mean, (months, lot)) for mean in (2, 400, 1))).astype(int)


def lagged_chart(seed: int, months: int = 18, lot: int = 2000) -> pl.DataFrame:
    claims = np.zeros((months, 2 * months + 1), int)
    for shipped, ages in enumerate(lagged_claims(seed, months, lot)):
        np.add.at(claims[shipped], shipped + ages[ages <= months], 1)
    return _chart(claims, months, lot)


def _course_of_rate(age: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Steady, a power of age, a rise or fall that levels off, a bathtub or a step; in half of them, it also wanders."""
    middle, size = generator.uniform(0.2, 0.8), np.exp(generator.normal(0, 1.2))
    rate = [
        np.ones_like(age),
        age ** generator.uniform(-0.5, 2),
        1 + (size**2 - 1) / (1 + np.exp((middle - age) / 0.08)),
        1 + generator.uniform(0, 5) * np.exp(-age / 0.1) + generator.uniform(0, 5) * age**4,
        np.where(age > middle, size, 1.0),
    ][generator.integers(5)]
    walk = np.cumsum(generator.standard_normal(len(age))) / len(age) ** 0.5
    return rate * np.exp(generator.choice([0, 0, 0.5, 1.0]) * walk)


def by_age(seed: int) -> tuple[pl.DataFrame, float, int, int]:
    """A log without dates, of 1 to 150 units that are all of one age; a horizon; and the counts in it and before it."""
    generator, age = np.random.default_rng([seed, *b"by age"]), (np.arange(1000) + 0.5) / 1000
    units, rate = generator.choice([1, 1, 10, 40, 150]), _course_of_rate(age, generator)
    own = generator.gamma(2, 0.5, units) if units > 1 and generator.random() < 0.5 else np.ones(units)
    failures = np.exp(generator.uniform(np.log(40), np.log(150 if units == 1 else 1500)))
    unit = np.repeat(np.arange(units), generator.poisson(failures * own / own.sum()))
    time = 1000 * generator.choice(age, len(unit), p=rate / rate.sum()) + generator.uniform(-0.5, 0.5, len(unit))
    horizon = 1000 / generator.choice([6, 10, 16])
    end = generator.uniform(450, 1000 - horizon)
    rows = pl.DataFrame({"unit": unit, "time": time, "event": "failure"}).filter(pl.col("time") <= end).sort("time")
    ends = pl.DataFrame({"unit": np.arange(units), "time": end, "event": "end"})
    actual, naive = (int(np.sum((time > first) & (time <= first + horizon))) for first in (end, end - horizon))
    return pl.concat([rows, ends]), horizon, actual, naive

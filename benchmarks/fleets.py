"""Dated fleets of kinds that no model of jaxrel describes, simulated in NumPy alone. The tests use them too.

40 units are installed evenly over three years, and the log ends a year later. Each fleet runs on past that end, so the
count that a forecast should have given is known.
"""

from collections.abc import Callable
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


KINDS = {
    "control": Kind(),
    "culled": Kind(1.4, 260, frailty=0.5, culled=True),
    "vanished": Kind(1.4, 260, vanishing=0.3),
    "season": Kind(calendar=lambda day: 1 + 0.6 * np.sin(2 * np.pi * day / 365.25), horizon=90),
    "trend": Kind(calendar=lambda day: np.exp(0.3 * (day - END / 2) / 365.25)),
    "shock": Kind(calendar=lambda day: np.where((day > END - 270) & (day <= END - 90), 2.5, 1.0)),
    "maintained": Kind(2.2, 400, pm_every=(180, 30), pm_works=0.8, units=60),
}


class Fleet(NamedTuple):
    orders: pl.DataFrame  # all of them, past the end too
    register: pl.DataFrame
    horizon: float

    def reading(self, end: float = END) -> dict:
        """The arguments of `read_events`, for an export made on this day."""
        today = dates(end)[()].item()
        register = self.register.filter(pl.col("installed") < today)
        register = register.with_columns(pl.when(pl.col("retired") <= today).then("retired"))
        return {"source": self.orders.filter(pl.col("date") <= today), "register": register, "end": today}

    def count(self, first: float = END, last: float | None = None) -> int:
        """The failures between two days; by default, in the horizon after the end."""
        days = dates([first, first + self.horizon if last is None else last]).tolist()
        return self.orders.filter(pl.col("date").is_between(*days, closed="right"), event="failure").height


def dates(days: np.ndarray | list | float) -> np.ndarray:
    return FIRST_DAY + (np.asarray(days) * 86_400e6).astype("timedelta64[us]")


def _history(kind: Kind, born: float, phase: float, generator: np.random.Generator) -> tuple[list, list, float]:
    """The days of a unit's failures and of its PMs, and that of its retirement."""
    last, pms = END + 2 * kind.horizon, np.zeros(0)
    if kind.pm_every is not None:
        every, spread = kind.pm_every
        pms = born + np.cumsum(every + generator.uniform(-spread, spread, int(last / (every - spread))))
    renewals = np.append(born, pms[generator.random(len(pms)) < kind.pm_works])
    days = np.arange(born, last, STEP)
    age = days - renewals[np.searchsorted(renewals, days, side="right") - 1]
    hazard = (((age + STEP) / kind.scale) ** kind.shape - (age / kind.scale) ** kind.shape) * kind.calendar(
        days + phase
    )
    own = generator.gamma(1 / kind.frailty, kind.frailty) if kind.frailty else 1.0
    failures = np.repeat(days, generator.poisson(own * hazard))
    failures, retired, gone = np.sort(failures + generator.uniform(0, STEP, len(failures))), np.nan, last
    if kind.culled and len(third := np.flatnonzero(failures[2:] - failures[:-2] <= 180)):
        retired = gone = failures[third[0] + 2] + generator.uniform(1, 20)
    if generator.random() < kind.vanishing:
        gone = generator.uniform(born, END)
    return list(failures[failures < gone]), list(pms[pms < gone]), retired


def simulate(name: str, seed: int, **changes: object) -> Fleet:
    kind, generator = KINDS[name]._replace(**changes), np.random.default_rng([seed, *name.encode()])
    born, phase = np.linspace(0, LAST_INSTALL, kind.units), generator.uniform(0, 365.25) * (name == "season")
    names, rows, retired = [f"U{n:02d}" for n in range(kind.units)], [], []
    for unit, day in zip(names, born, strict=True):
        failures, pms, left = _history(kind, day, phase, generator)
        rows += [(unit, each, "failure") for each in failures] + [(unit, each, "pm") for each in pms]
        retired.append(left)
    unit, day, event = zip(*rows, strict=True)
    with np.errstate(invalid="ignore"):  # NaN becomes a blank date
        register = pl.DataFrame({"unit": names, "installed": dates(born), "retired": dates(retired)})
    return Fleet(pl.DataFrame({"unit": unit, "date": dates(list(day)), "event": event}), register, kind.horizon)


def warranty_chart(seed: int, months: int = 24, lot: int = 1000, cover: int = 12) -> tuple[pl.DataFrame, np.ndarray]:
    """Of parts with Weibull(1.5, 100) lives, whose claims stop at the end of cover; and each later month's claims."""
    generator, names = np.random.default_rng(seed), np.arange(months + 1) + np.datetime64("2022-01")
    claims = np.zeros((months, months + cover + 1), int)
    for shipped, ages in enumerate(np.ceil(100 * generator.weibull(1.5, (months, lot))).astype(int)):
        np.add.at(claims[shipped], shipped + ages[ages <= cover], 1)
    cells = {str(names[m]): [int(claims[s, m]) if s < m else None for s in range(months)] for m in range(1, months + 1)}
    chart = pl.DataFrame({"Ship month": names[:-1].astype(str), "Shipped": [lot] * months} | cells)
    return chart, claims[:, months + 1 :].sum(axis=0)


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

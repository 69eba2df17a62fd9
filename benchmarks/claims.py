"""Warranty claims, simulated with NumPy alone, as a maker's systems would export them."""

from typing import NamedTuple

import numpy as np
import polars as pl

FIRST = np.datetime64("2022-01-01")
COVER, MILEAGE_LIMIT = 730, 40_000  # days; km


class Vehicles(NamedTuple):
    """Times are in days, and count from the first day of production."""

    made: np.ndarray
    sold: np.ndarray
    failed: np.ndarray  # infinite if there will never be a claim
    reported: np.ndarray
    mileage: np.ndarray
    cost: np.ndarray
    registered: np.ndarray  # whether the sale is on record without a claim

    def export(self, today: int) -> pl.DataFrame:
        """A row for each vehicle, with what is known by the end of that day."""
        claimed = self.reported < today + 1
        known = {"produced": self.made > -1, "sold": claimed | (self.registered & (self.sold < today + 1))}
        times = {"produced": self.made, "sold": self.sold, "failed_on": self.failed, "reported": self.reported}
        dates = {
            name: np.where(known.get(name, claimed), FIRST + np.minimum(each, 1e5).astype(int), np.datetime64("NaT"))
            for name, each in times.items()
        }
        amounts = {"km": np.where(claimed, self.mileage.round(), np.nan), "paid": np.where(claimed, self.cost, np.nan)}
        return pl.DataFrame(dates | amounts).fill_nan(None).filter(self.made < today + 1)

    def coming(self, today: int, horizon: float) -> np.ndarray:
        """Which of the vehicles made so far are claimed in the time ahead."""
        return (self.made < today + 1) & (self.reported >= today + 1) & (self.reported < today + 1 + horizon)


def day(number: int) -> str:
    return str(FIRST + number)


def vehicles(
    seed: int,
    count: int = 20_000,
    days: int = 900,
    shape: float = 1.5,
    scale: float = 4000.0,
    registered: float = 0.3,
    by_mileage: bool = False,
    scrapped: float = 2500.0,
    swing: float = 0.0,
) -> Vehicles:
    """A Weibull life; a sales lag and a reporting delay of about 60 and 20 days; about 45 km a day; and a Weibull
    retirement of shape 2. Cover ends at two years or 40,000 km. With a `swing`, that share of the failures is spared
    in the mildest season, and none in the worst."""
    generator = np.random.default_rng([seed, *b"claims"])
    made, rate = generator.uniform(0, days, count), generator.lognormal(np.log(45), 0.5, count)
    life = scale * generator.weibull(shape, count) * (45 / rate if by_mileage else 1)
    sold, delay = made + generator.lognormal(np.log(60), 0.7, count), generator.lognormal(np.log(20), 0.9, count)
    within = np.floor(sold + life) - np.floor(sold) <= COVER
    covered = within & (life * rate < MILEAGE_LIMIT) & (life < scrapped * generator.weibull(2, count))
    failed = np.where(covered, sold + life, np.inf)
    cost = generator.lognormal(np.log(300), 0.8, count).round(2)
    on_record, phase = generator.random(count) < registered, generator.random()
    failed[generator.random(count) < swing * np.cos(np.pi * ((sold + life) / 365 + phase)) ** 2] = np.inf
    return Vehicles(made, sold, failed, failed + delay, life * rate, cost, on_record)

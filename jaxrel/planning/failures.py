"""Each unit's expected failures in each period, under each calendar of a job. The engines of forecasts supply them."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Float

from ..data.kinds import PM, REPLACE
from ..errors import InputError
from ..forecasting.basis import Basis
from ..forecasting.parts import Parts
from ..forecasting.scenario import Service
from ..forecasting.units import LARGE_FLEET, Units
from .calendars import Calendars

ByPeriod = Float[np.ndarray, "units periods"]
Table = Callable[[np.ndarray], ByPeriod]  # from a calendar's flags
CELLS, MOST_CELLS, SHARE = 48, 1536, 0.1  # in the horizon, doubled until a new part's life spreads over them so thinly
EFFORT = 0.125  # of a forecast's futures, for each calendar of PMs; a large fleet has half of that
ACTS = {"pm": PM, "replace": REPLACE}


def with_stops(service: Service, flags: Calendars, acts: np.ndarray | int) -> Service:
    """`flags` has a row for each unit, or one for all."""
    starts = service.horizon * np.arange(flags.shape[1]) / flags.shape[1]
    stops = np.sort(np.where(flags, starts, np.inf), axis=1) * service.usage[:, None].clip(1e-300)
    return service._replace(stops=stops, acts=np.broadcast_to(np.asarray(acts, np.int8).reshape(-1, 1), stops.shape))


def renewal_counts(old: Float[np.ndarray, "rows cells"], new: Float[np.ndarray, "rows cells"]) -> np.ndarray:
    """The failures by the end of each cell in places that hold these parts, and new ones, from their distribution
    functions. It solves the renewal equation by the trapezoid rule (Xie, "On the Solution of Renewal-Type Integral
    Equations"), which is a division of power series."""
    cells = old.shape[1]
    masses, damping = np.diff([old, new], prepend=0.0), 1e-10 ** (np.arange(cells) / (4 * cells))
    first, later = np.fft.rfft(masses * damping, 4 * cells)
    # A failure in the middle of a cell is followed by one in the same cell, or in the next, with equal chances.
    onward = later * (1 + damping[1] * np.exp(-2j * np.pi * np.fft.rfftfreq(4 * cells))) / 2
    found = np.fft.irfft(np.array([first, later]) / (1 - onward), 4 * cells)[..., :cells] / damping
    return np.cumsum(np.maximum(found, 0), axis=-1)


def _of_parts(basis: Basis, service: Service, periods: int) -> tuple[ByPeriod, ByPeriod]:
    engine, each = Parts(basis.fitted, service, basis.seed), -(-CELLS // periods)
    while True:
        chances = engine.old_and_new(np.linspace(0, service.horizon, each * periods + 1)[1:])
        steps = np.diff(chances[1], axis=1)
        if steps.max() <= SHARE / 4 or 2 * each * periods > MOST_CELLS or chances.size > 1 << 23:
            break
        each *= 2
    if chances[1, :, 1].max() > 0.9:
        raise InputError("the horizon spans too many lives for a plan; shorten it")
    old, new = np.diff(renewal_counts(*chances)[..., each - 1 :: each], prepend=0.0)[:, engine.place]
    return old, new


def _simulated(basis: Basis, service: Service, periods: int, effort: float) -> ByPeriod:
    """On other random numbers than the plan's forecast has, so that a lucky choice does not flatter that."""
    engine = Units(basis.fitted, service, basis.seed + 1, effort)
    return np.diff(
        cast(np.ndarray, engine.expected(np.linspace(0, service.horizon, periods + 1)[1:]).by_time), prepend=0.0
    )


def after_replacements(old: ByPeriod, new: ByPeriod, flags: np.ndarray) -> ByPeriod:
    places = np.arange(len(flags))
    last = np.maximum.accumulate(np.where(flags, places, -1))
    return np.where(last < 0, old, new[:, places - np.maximum(last, 0)])


def table_of(job: str, basis: Basis, service: Service, periods: int, of_parts: bool) -> Table:
    if of_parts:
        old, new = _of_parts(basis, service, periods)
        return lambda flags: after_replacements(old, new, flags)

    def under(flags: np.ndarray, effort: float) -> ByPeriod:
        return _simulated(basis, with_stops(service, flags[None], ACTS[job]), periods, effort)

    if job == "pm":
        return lambda flags: under(flags, EFFORT / (2 if len(service.counts) > LARGE_FLEET else 1))
    old, new = (under(np.arange(periods) == first, 1.0) for first in (-1, 0))
    return lambda flags: after_replacements(old, new, flags)

"""The priors of what a user says nothing about. They are proper and weak, and move with the data's unit of time."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..data import Data, Events
from ..data.groups import Groups
from ..models.base.model import Model
from ..models.base.sample import Tally
from ..solvers.space import Domain
from .marginals import SCORES, Marginal, tabulated
from .roles import Role

# Spreads: of the log of a time or a rate; of the log of a pure number, such as a shape; and of a real one, in steps.
OF_TIME, OF_NUMBER, OF_REAL = 3.0, 1.5, 8.0
HAZARD_SCALE = 10.0  # of the gamma law of a cumulative hazard, in failures for each unit


class Centres(NamedTuple):
    x: Float[np.ndarray, "groups free"]
    unit: Float[np.ndarray, "free"]  # 1, except for a real parameter that is itself a time or a rate
    log_time: Float[np.ndarray, "groups"]  # about the age by which the model there has failed


def _table(log_density: object, reach: float) -> np.ndarray:
    found = tabulated(log_density, -reach, reach)  # type: ignore[arg-type]
    assert found is not None
    return found[0]


@functools.cache
def beta(first: float, rest: float) -> Marginal:
    """On the logit. The splits of a Dirichlet law are independent, with such laws."""
    table = _table(lambda y: first * special.log_expit(y) + rest * special.log_expit(-y), 34.0)
    return Marginal(table, "uniform" if first == rest == 1 else f"beta({first:g}, {rest:g})")


@functools.cache
def gamma(shape: float, scale: float = 1.0) -> Marginal:
    """On the logarithm."""
    return Marginal(
        _table(lambda y: shape * y - np.exp(y), 100.0) + np.log(scale), f"gamma({shape:g}, scale={scale:g})"
    )


def default_law(role: Role, unit: float, timed: bool) -> Marginal:
    """About a centre of zero."""
    domain = role.slot.domain
    if domain in (Domain.PROBABILITY, Domain.SIMPLEX):
        return beta(1.0, float(max(len(role.later), 1)))
    if domain is Domain.AT_MOST_ONE:
        return gamma(1.0)._replace(words="1 less an exponential with mean 1")
    if domain is Domain.NON_NEGATIVE and not role.shift:
        return gamma(0.5, 4.0)
    if domain is Domain.REAL and not role.shift:  # with heavy tails, since an effect may be of any size
        scores = -np.sign(SCORES) * special.stdtrit(3, special.ndtr(-np.abs(SCORES).clip(0, 8)))
        return Marginal(unit * OF_REAL * scores, f"t(3, scale={abs(unit * OF_REAL * role.link.factor):.3g})")
    if domain is Domain.REAL:
        return Marginal(OF_TIME * SCORES, f"normal, sd {OF_TIME:g}")
    spread = OF_TIME if role.shift or not timed else OF_NUMBER
    return Marginal(spread * SCORES, f"lognormal, sd of its log {spread:g}")


@np.errstate(all="ignore")
def centres_of(
    roles: list[Role], timed: bool, model: Model, tally: Tally, starts: Float[np.ndarray, "groups free"]
) -> Centres:
    """A time lies about where a fit would start it; without failures, at the time that was watched."""
    watched = np.log(tally.sums["exposure"] / (tally.sums["failures"] + 1))
    watched = np.where(
        np.isfinite(watched), watched, np.median(watched[np.isfinite(watched)]) if np.isfinite(watched).any() else 0
    )
    x, times = np.zeros(starts.shape), []
    for n, role in enumerate(roles):
        if role.shift or not (timed or role.slot.bounded):
            # One centre for all of a parameter's hidden states, so that their labels do not matter.
            start = starts[:, [each.slot == role.slot for each in roles]].mean(axis=1)
            x[:, n] = np.where(np.isfinite(start), start, role.shift * watched)
            times += [x[:, n] / role.shift] if role.shift else []
    log_time = times[0] if times else watched
    unit = np.array([np.exp(role.power * np.median(log_time)) for role in roles])
    return Centres(x, unit, log_time)


def typical_ages(model: Model, data: Data, groups: Groups) -> Float[np.ndarray, "groups"] | None:
    """The mean age to which each group's units were watched, if that is an age in the model's life.

    What few failures do tell is the cumulative hazard there. So Jeffreys's prior for it is weak, where a vague prior on
    a scale would lean on the shape (Tian, Lewis-Beck, Niemi and Meeker, "Specifying Prior Distributions in Reliability
    Applications").
    """
    about = model.describe()
    if about.laws or about.in_mileage or (isinstance(data, Events) and not model.forecasting().is_poisson):
        return None
    data = data.cut_at_replacements()[0] if isinstance(data, Events) and groups.size == 1 else data
    groups = Groups.of_size(data.size) if groups.size == 1 else groups
    with np.errstate(all="ignore"):
        ages = groups.reduce(data.counts * data.unit_ends()) / groups.reduce(data.counts * 1.0)
    known = np.isfinite(ages) & (ages > 0)
    return np.where(known, ages, np.median(ages[known])) if known.any() else None

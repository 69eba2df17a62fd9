"""The second round of candidates: the promising ones with the columns that matter, and in units that differ."""

import shlex
from functools import partial
from typing import cast

import numpy as np

from ..data import Data, Events, without_causes
from ..errors import InputError
from ..models.base.model import Model
from ..models.base.narration import Proposal, TooSlow
from ..models.wrappers.frailty import Frailty
from ..models.wrappers.regression import regressed
from ..wording import listed
from .candidates import PRICE, Trial, on_equal_terms, side_by_side, trial_of
from .drivers import KEPT, Drivers
from .rivals import Rivals

LONGEST_INTEGRATED, MOST_INTEGRATED = 200, 20_000  # rows in a unit and in all, past which frailty takes minutes
WITHIN_REACH = 15.0  # of the best score, from which columns may still bring a candidate to the top
MOST_STARTS, MOST_COEFFICIENTS = 4, 20  # with more of the second, a large model takes many minutes


def _leader(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda each: each.score)


def _from_its_estimates(plain: Trial, wider: Proposal, data: Data, options: dict, **own: float) -> Trial:
    assert plain.fit is not None
    known = {name: np.nan_to_num(value, nan=0.5) for name, value in plain.fit.params.items()}
    start = cast(Model, wider.model).meet(data)[0]
    shapes = start.space()
    start = start.with_values(known | {name: np.full(shapes[name].shape, value) for name, value in own.items()})
    return trial_of(wider, data, options | {"starts": 1, "start": start})


def _adjusted(plain: Trial, kind: type[Proposal], drivers: Drivers, data: Data, options: dict) -> Trial:
    _, title, flags, topics, handicap, fewest = plain.proposal
    title += f", with {listed([each.column for each in drivers.those(KEPT)])}"
    flags += f" --covariates {shlex.quote(','.join(drivers.terms))}{' --effect hazard' * (drivers.effect == 'hazard')}"
    wider = kind(plain.model, title, flags, topics, handicap, fewest)
    try:
        wider = wider._replace(model=regressed(plain.model, drivers.terms, drivers.effect))
    except InputError:
        return Trial(wider, None, "it takes no covariates")
    starts = options.get("starts") or min(plain.model.maxima().default_starts(), MOST_STARTS)
    found = trial_of(wider, data, options | {"starts": starts})
    if (
        found.fit is None
        or plain.fit is None
        or (found.fit.status == "converged" and found.fit.loglik >= plain.fit.loglik)
    ):
        return found
    return _leader([found, _from_its_estimates(plain, wider, data, options, coefficient=0.0)])


def with_drivers(trials: list[Trial], drivers: Drivers, data: Data, options: dict) -> list[Trial]:
    """The simplest are always tried, since a column can take the place of what a larger model found."""
    measures = np.array([each.measures(1, strict=False) for each in trials])[..., 0]
    _, df, least = measures[np.argmin(measures[:, 2])]
    reach = np.where(measures[:, 1] > df, PRICE - 2, WITHIN_REACH)
    chosen = np.isfinite(measures[:, 2]) & (measures[:, 2] <= least + reach)
    simple = np.array([each.fit is not None and each.fit.df <= 2 for each in trials])
    slow = ~simple & (drivers.coefficients > MOST_COEFFICIENTS)
    kinds = [TooSlow if each else Proposal for each in slow]
    works = [partial(_adjusted, trials[n], kinds[n], drivers, data, options) for n in np.flatnonzero(chosen | simple)]
    wider = side_by_side(works, data, options, None)
    if not any(np.isfinite(each.score) for each in wider):
        return trials + wider
    return on_equal_terms([each._replace(outdated=each.fit is not None) for each in trials] + wider)


def _in_unequal_units(plain: Trial, data: Data, options: dict) -> Trial:
    """Every step is slow, so there are only two starts: the usual first one, and that candidate's estimates."""
    _, title, flags, topics, handicap, _ = plain.proposal
    large = isinstance(data, Events) and (data.longest > LONGEST_INTEGRATED or data.rows > MOST_INTEGRATED)
    kind = TooSlow if large and set(topics) - {"wear"} else Proposal
    wider = kind(
        Frailty(plain.model), f"{title}, in units that differ", f"{flags} --frailty", (*topics, "units"), handicap
    )
    data, once = without_causes(data), options | {"starts": 1, "max_steps": 40}
    if (first := trial_of(wider, data, once)).fit is None:
        return first
    return _leader([first, _from_its_estimates(plain, wider, data, once, variance=0.3)])


def with_frailty(trials: list[Trial], rivals: Rivals, options: dict) -> list[Trial]:
    """If units differ: the best candidate with frailty added, the best with PMs, and that with repairs if they show.

    Those are tried even if they lost, because differences between units can hide what maintenance does.
    """
    data, best, running = rivals.data, _leader(trials), [each for each in trials if np.isfinite(each.score)]
    if best.fit is None or not running or not (best.fit._fitted.has_frailty or best.fit._diagnostics.unlike[0]):
        return trials
    alike = [each for each in running if "units" not in each.proposal.topics]
    alike = [each for each in alike if each.model.unit_heterogeneity().takes_frailty]
    alike = [each for each in alike if "health" not in each.proposal.topics]  # with a frailty too, it takes minutes
    chosen = [each for each in alike if each is best and set(each.proposal.topics) - {"wear"}]
    for topic in ("pm", "repair"):
        own = [each for each in alike if topic in each.proposal.topics]
        promising = own and (topic == "pm" or rivals.of_maintenance(topic, _leader(own).proposal.topics) is None)
        chosen += [_leader(own)] if promising and not any(topic in each.proposal.topics for each in chosen) else []
    if not any(set(each.proposal.topics) == {"wear", "units"} for each in running):
        chosen += [each for each in alike if each.proposal.topics == ("wear",)]
    works = [partial(_in_unequal_units, each, data, options) for each in chosen]
    return trials + side_by_side(works, data, options, None)

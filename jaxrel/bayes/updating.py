"""From a prior and data to each group's posterior draws."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..data import Data
from ..data.groups import Groups
from ..errors import InputError
from ..fitting.problem import Problem, Settings
from ..models.base.model import Model
from ..runtime.devices import target
from ..runtime.jobs import Arrays, Resources
from ..runtime.paths import CPU, GPU
from ..solvers.driver import CONVERGED, UNBOUNDED
from ..solvers.space import Domain
from ..wording import listed
from .bounds import quantiles
from .coordinates import PRIOR_DRAWS, Placement, positions_of, prior_draws
from .density import Density
from .likelihoods import Likelihoods
from .prior import STATED, Prior, prior_of
from .sampling import Sampling, sample

MOST_STARTS = 8


def placement_in(arrays: Arrays) -> Placement:
    return Placement(*(arrays[f"prior {name}"] for name in Placement._fields))


def _given(model: Model, data: Data, groups: Groups) -> tuple[Model, np.ndarray]:
    """The model with any change points found, and each group's given parameters."""
    if (found := model.maxima().search(data, groups)) is None:
        return model, np.tile(Problem.of(model).given(model), (groups.size, 1)).astype(float)
    model, values, _ = found
    return model, np.hstack([np.reshape(values[slot.name], (groups.size, -1)) for slot in model.slots()])


def medians(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """Of each parameter. Those of a row of chances are scaled to the row's total."""
    found = quantiles(np.moveaxis(draws, 1, -1), [0.5])[..., 0]
    for name, rows in problem.space.unflatten(found).items():
        if (slot := problem.space[name]).domain is Domain.SIMPLEX:
            free = slot.mask | slot.derived
            left, total = (np.sum(rows * each, axis=-1, keepdims=True) for each in (~free, free))
            rows *= np.where(free, (1 - left) / np.where(total > 0, total, 1.0), 1.0)
    return found


def _improper(problem: Problem, prior: Prior, placed: Placement, arrays: Arrays) -> np.ndarray:
    """For each group and term: whether the draws run out to where an improper prior was cut off."""
    found = np.zeros(placed.shift.shape, bool)
    if any(term.improper for term in prior.terms):
        y = positions_of(problem, prior.chart, placed, arrays["draws"][:, ::4]) - placed.shift[:, None]
        for n, term in enumerate(prior.terms):
            low, high = term.improper or (-np.inf, np.inf)
            found[:, n] = np.mean((y[..., n] < low) | (y[..., n] > high), axis=1) > 0.01
    return found


def _check_possible(problem: Problem, prior: Prior, placed: Placement) -> None:
    """Priors on measures of life are cut to the lives that the model has. That must leave most of them."""
    stated = [prior.terms[n] for n in prior.chart.replaced if prior.terms[n].source == STATED]
    if len(stated) > bool(prior.chart.stretch) and not any(term.improper for term in prior.terms):
        drawn = prior_draws(problem, prior.chart, prior.tables, placed.take(np.array(0)))
        if len(drawn) < PRIOR_DRAWS / 2:
            names = listed([term.name for term in stated])
            hold = "cannot both hold" if len(stated) == 2 else "cannot hold"
            raise InputError(
                f"the priors on {names} {hold}: for most of their values, no {problem.skeleton.name} life has them"
            )


@jax.enable_x64(True)
def update(
    model: Model,
    data: Data,
    groups: Groups,
    prior: Mapping[str, Any] | tuple[Prior, Placement],
    sampling: Sampling,
    resources: Resources,
) -> tuple[Model, Prior, Arrays]:
    """The settled model, the whole prior, and a fit's arrays with those of `sample` and of the placement."""
    model, given = _given(model, data, groups)
    problem, each = Problem.of(model).with_logits(), np.arange(groups.size)
    if not problem.space.size:
        raise InputError(f"{model} has nothing to estimate, and so no posterior")
    likelihoods = Likelihoods(Problem.of(model), data, groups, resources)
    tally, starts = likelihoods.starts(
        given, Settings(min(model.maxima().default_starts(), MOST_STARTS), seed=sampling.seed)
    )
    whole, placed = prior_of(prior, model, data, groups, tally, given, starts) if isinstance(prior, Mapping) else prior
    if isinstance(prior, Mapping):
        _check_possible(problem, whole, placed)
    density = Density(likelihoods, problem, whole.chart, whole.tables, placed, tally)
    arrays = sample(density, starts, sampling, resources)
    if (improper := _improper(problem, whole, placed, arrays)).any(axis=1).all():
        term = whole.terms[int(np.argmax(improper.any(axis=0)))]
        raise InputError(
            f"the prior on {term.name}, {term.words}, is improper or all but so, and these data cannot make up for "
            "that: there is no posterior. Give it a range, with between(low, high)."
        )
    arrays["status"][improper.any(axis=1)] = UNBOUNDED
    good = arrays["status"] == CONVERGED
    values = np.where(
        good[:, None], medians(problem, arrays["draws"]), np.where(problem.space.estimated, np.nan, given)
    )
    arrays |= {
        "values": np.where(problem.space.estimated, values, given),
        "loglik": np.where(good, density.loglik(each, values), np.nan),
        "steps": np.full(groups.size, sampling.draws),
        "path": np.full(groups.size, GPU if target().accelerator else CPU, np.int8),
        **{name: np.asarray(tally.sums[name], float) for name in ("failures", "observations")},
    }
    return model, whole, arrays | {f"prior {name}": value for name, value in placed._asdict().items()}

"""Parameters that the data allow: from refits of simulated data, or from the estimates' normal law."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from ..arrays import Scalar
from ..data import Events, Lifetimes
from ..errors import InputError
from ..fitting.batch import Batch
from ..fitting.fleet import fit_groups
from ..fitting.problem import Flat, Problem, Settings
from ..fitting.waves import map_groups
from ..inference.bootstrap import FEWEST, Replications, measured
from ..inference.bounds import Uncertainty
from ..inference.fitted import Fitted
from ..inference.quantities import entry_links
from ..inference.replication import fitted_sources
from ..inference.wald import shifted
from ..models.base.model import Model
from ..models.base.sample import Sample
from ..runtime.jobs import Arrays
from ..runtime.program import program
from ..solvers.driver import CONVERGED
from ..solvers.space import Domain

METHODS = ("auto", "refits", "normal", "none")
NORMAL_FROM = 100  # failures per free parameter; benchmarks/forecasts.py measures the range there
COSTLY_FROM = 30  # the same for a log whose refits are slow, where it is measured too
SLOW_REFITS, ROUGH = 200, 1e-3  # for a model whose solver creeps: the least number of refits, and their tolerance
LARGEST_ERROR = 0.5  # of a log or a logit, past which such a log is refitted if that takes seconds and not minutes
MOST_REFITTED = 50_000  # rows
CLAIM_DRAWS = 256  # each takes several transforms; they are stratified, so few do
FEW_CLAIMS = "The range rests on the estimates' normal law, which is rough with so few claims."


class Draws(NamedTuple):
    values: Float[np.ndarray, "draws entries"]  # none, if there is no forecast
    method: str
    failed: int = 0
    notes: tuple[str, ...] = ()


def _loglik(problem: Problem, _: None, sample: Sample, values: Flat) -> tuple[Scalar, Scalar]:
    """The log-likelihood, and the log of the spread of log life."""
    model = problem.holding(values)
    early, late = (model.life().inverse_cumulative_hazard(jnp.asarray(cum_hazard)) for cum_hazard in (0.3, 1.4))
    return sample.total(model.block_loglik), jnp.log(jnp.log(late / early))


def _logliks(batch: Batch, inputs: Arrays) -> Arrays:
    """For each group, at each of its "points"."""
    groups, count, entries = inputs["points"].shape
    lanes = np.repeat(np.arange(groups), count), inputs["points"].reshape(-1, entries)
    found = batch.map(program(_loglik, batch.problem.generic), None, *lanes)
    return dict(zip(("loglik", "spread"), (each.reshape(groups, count) for each in found), strict=True))


def _refit(model: Model, settings: Settings, weighted: bool, replications: Replications) -> np.ndarray:
    """Estimates for each replication, from a start at the truth. Two more columns have the gain in log-likelihood over
    the truth, and whether the fit converged."""
    data, groups, truth, resources = replications.data, replications.groups, replications.truth, replications.resources
    settings = dataclasses.replace(
        settings, starts=1, adaptive=False, tol=ROUGH if model.maxima().creeps else settings.tol
    )
    found = fit_groups(model, data, groups, settings, resources, warm=truth, given=truth)[1]
    gain = np.zeros(groups.size)
    if weighted:
        at_truth = map_groups(_logliks, Problem.of(model), data, groups, {"points": truth[:, None]}, resources)
        gain = found["loglik"] - at_truth["loglik"][:, 0]
    return np.column_stack([found["values"], gain, found["status"] == CONVERGED])


def _reweighted(fitted: Fitted, values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """With few failures an estimate leans one way, and its refits lean as far again. Efron's weights ("Bayesian
    inference and the parametric bootstrap") undo that. The root of the spread of log life puts their prior halfway
    between Jeffreys's joint and independent ones, of which the first holds too much stock and the second too little."""
    found = fitted.map(_logliks, len(values), points=values[None])
    logs = np.nan_to_num(gains + found["loglik"][0] + found["spread"][0] / 2, nan=-np.inf)
    weights = np.exp(logs - logs.max())
    total = np.cumsum(np.minimum(weights, weights.mean() * len(values) ** 0.5))  # so that no one refit takes over
    return values[np.searchsorted(total, (np.arange(len(values)) + 0.5) / len(values) * total[-1])]


def _by_refits(errors: Uncertainty, count: int, seed: int) -> Draws:
    fitted = errors.fitted
    count = min(count, max(count // 4, SLOW_REFITS)) if fitted.model.maxima().creeps else count
    _, sources = next(fitted_sources(fitted, np.zeros(1, int)))
    weighted = isinstance(fitted.data, Lifetimes) and not fitted.model.maxima().can_spike(errors.space)
    weighted &= bool(np.isfinite(fitted.values).all())
    refit = functools.partial(_refit, fitted.model, fitted.settings, weighted)
    found = measured(refit, sources, np.zeros(1, int), range(count), seed, fitted.resources)[0]
    values, gains = found[found[:, -1] > 0, :-2], found[found[:, -1] > 0, -2]
    if not fitted.model.maxima().leaves_out:  # an effect that a refit's own data did not show
        values = np.where(np.isnan(values), fitted.values, values)
    if len(values) < FEWEST * count:
        why = f"Only {len(values):,} of {count:,} refits had an estimate: there is too little data for a forecast."
        return Draws(values[:0], "refits", count - len(values), (why,))
    lost = f"{count - len(values):,} of {count:,} refits had no estimate, and are not in the range."
    values = _reweighted(fitted, values, gains) if weighted else values
    return Draws(values, "refits", count - len(values), (lost,) * (len(values) < count))


def _tempered(centre: np.ndarray, changes: np.ndarray, links: np.ndarray) -> np.ndarray:
    """An estimate may lie just inside a limit that it can reach. The log of its distance from there then has a vast
    error, so a step of more than that distance is made to grow in proportion, and not exponentially."""
    room = np.select([links == "from zero", links == "up to one"], [centre, centre - 1], np.nan)
    with np.errstate(all="ignore"):
        return np.where((steps := changes / room) > 1, room * (1 + np.log(steps)), changes)


def _by_normal_law(errors: Uncertainty, count: int, seed: int) -> Draws:
    space, centre, covariance = errors.space, errors.fitted.values[0], errors.covariance[0]
    if np.isnan(covariance).any():
        return Draws(np.zeros((0, len(centre))), "normal", 0, ("The data do not determine every parameter.",))
    scales = np.where(np.diag(covariance) > 0, np.sqrt(np.diag(covariance)), 0.0)
    sizes, directions = np.linalg.eigh(covariance / np.outer(*[scales + (scales == 0)] * 2))
    # A Latin hypercube, so that few draws are enough.
    cells = np.argsort(np.random.default_rng(seed).random((count, len(centre))), axis=0)
    changes = special.ndtri((cells + 0.5) / count) * np.sqrt(np.maximum(sizes, 0)) @ directions.T * scales
    values = shifted(centre, _tempered(centre, changes, links := entry_links(space)), links)
    for name, rows in space.unflatten(values).items():
        if space[name].domain is Domain.SIMPLEX:
            rows /= rows.sum(axis=-1, keepdims=True)
    return Draws(values, "normal")


def _refits_are_needless(errors: Uncertainty) -> bool:
    """Given enough failures: whether they would take much longer than the normal law, which would do as well."""
    model, data = errors.fitted.model, errors.fitted.data
    if model.integrates or (isinstance(data, Events) and data.row_covariates is not None):  # split into many rows
        return bool(np.isfinite(errors.covariance).all())
    clear = (errors.relative_errors[0] <= LARGEST_ERROR) | ~errors.space.estimated
    return isinstance(data, Events) and model.maxima().default_starts() > 1 and bool(clear.all())


def draws_of(errors: Uncertainty, method: str, count: int, seed: int) -> Draws:
    """For a fit of one group."""
    fitted, free = errors.fitted, errors.space.size
    failures, nothing = fitted.arrays["failures"][0], fitted.values[:0]
    if not fitted.converged[0]:
        return Draws(nothing, method, 0, ("The fit has no estimate, so there is no forecast.",))
    if fitted.model.forecasting().counts_claims:
        count = min(count, CLAIM_DRAWS)
    if method == "none" or not free:
        narrow = "The estimates are taken as known, so the range is too narrow."
        return Draws(np.repeat(fitted.values, count, axis=0), "none", 0, (narrow,) * bool(free))
    if errors.from_draws:
        if method != "auto":
            raise InputError(f"this forecast is from the fit's own draws, so uncertainty={method!r} does not apply")
        return Draws(fitted.centres(count), str(errors.best_method[0]))
    if failures < (needed := 2 if fitted.model.describe().grades else max(free, 2)):
        few = f"There is too little data for a forecast: it needs {needed} failures, and there are {failures:g}."
        return Draws(nothing, method, 0, (few,))
    if method == "auto" and fitted.model.forecasting().counts_claims:  # they cannot be simulated like the data
        found = _by_normal_law(errors, count, seed)
        return found._replace(notes=(*found.notes, *[FEW_CLAIMS] * int(failures < NORMAL_FROM)))
    ample = failures >= NORMAL_FROM * free or fitted.data.rows > MOST_REFITTED
    costly = failures >= COSTLY_FROM * free and _refits_are_needless(errors)
    if method == "normal" or (method == "auto" and (costly or (ample and errors.best_method[0] == "wald"))):
        return _by_normal_law(errors, count, seed)
    try:
        return _by_refits(errors, count, seed)
    except InputError as error:
        if method != "auto":
            raise
        found = _by_normal_law(errors, count, seed)
        rough = f"The estimates' normal law, which is rough with few failures, stands in: {str(error).split(';')[0]}."
        return found._replace(notes=(*found.notes, rough))

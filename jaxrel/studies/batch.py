"""One batch of a study's replications: simulated, fitted, and reduced to sums that add up over batches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..data import Data
from ..data.groups import Groups
from ..errors import InputError
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem, Settings
from ..inference.bounds import Request
from ..inference.fitted import Fitted
from ..inference.replication import Sources, replicate
from ..models.base.model import Model
from ..results.result import Fit
from ..runtime.jobs import Arrays, Resources

Quantity = Callable[[dict[str, np.ndarray]], np.ndarray]
PerRow = Float[np.ndarray, "rows"]  # a row of the study's table: a parameter or a quantity


@dataclass(frozen=True)
class Protocol:
    """Everything a worker needs besides the source."""

    truth: Model
    models: dict[str, Model]
    quantities: Mapping[str, Quantity]
    starts: int | None
    from_truth: bool
    interval: str | None
    level: float
    bootstrap: int
    seed: int
    dtype: str


class Sums(NamedTuple):
    """Over replications. Errors are taken about the truth, so that adding batches loses no digits."""

    fits: PerRow
    error: PerRow
    square: PerRow
    cube: PerRow
    fourth_power: PerRow
    intervals: PerRow
    covered: PerRow

    @classmethod
    def of(cls, values: np.ndarray, limits: np.ndarray, truth: PerRow, converged: Bool[np.ndarray, "fits"]) -> "Sums":
        used, bounded = converged[:, None] & np.isfinite(values), converged[:, None] & ~np.isnan(limits).any(axis=-1)
        error = np.where(used, values - np.nan_to_num(truth), 0.0)
        covered = bounded & (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        with np.errstate(over="ignore"):
            return cls(*np.sum([used, error, error**2, error**3, error**4, bounded, covered], axis=1))


def _quantities(protocol: Protocol, params: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A column for each quantity, and whether these parameters are all that it needs."""
    count, quantities = len(next(iter(params.values()))), protocol.quantities
    table, defined = np.full((count, len(quantities)), np.nan), np.zeros(len(quantities), bool)
    for column, (name, function) in enumerate(quantities.items()):
        try:
            values = np.asarray(function(dict(params)), float)
        except KeyError:
            continue
        if values.size != count:
            raise InputError(f"the quantity {name!r} must give one number for each replication (the first axis)")
        table[:, column], defined[column] = values.reshape(count), True
    return table, defined


def _true_values(protocol: Protocol, fit: Fit) -> PerRow:
    """The truth of each parameter that the fitted model shares with the true one; NaN for the rest."""
    known, flat = {name: np.asarray(value) for name, value in protocol.truth.values().items()}, []
    alike = dict(protocol.truth.meanings().items() & fit._fitted.model.meanings().items())
    for slot in fit._space.slots:
        shared = slot.name in alike and known[slot.name].shape in (slot.shape, ())
        flat.append(np.broadcast_to(known[slot.name] if shared else np.nan, slot.shape).reshape(-1))
    return np.concatenate([*flat, _quantities(protocol, {name: value[None] for name, value in known.items()})[0][0]])


def _start_at_truth(truth: Model, model: Model) -> np.ndarray | None:
    """None for a model with a parameter that the truth lacks."""
    try:
        return Problem.of(model).start_from(truth)
    except InputError:
        return None


def _fit(protocol: Protocol, model: Model, data: Data, groups: Groups, numbers: range) -> Fit:
    model, resources = model.meet(data)[0], Resources(workers=1, dtype=protocol.dtype)
    warm = _start_at_truth(protocol.truth, model) if protocol.from_truth else None
    starts = protocol.starts or (model.maxima().default_starts() if warm is None else 1)
    settings = Settings(starts, seed=protocol.seed, adaptive=not protocol.starts)
    model, arrays = fit_groups(model, data, groups, settings, resources, warm)
    return Fit(Fitted(model, data, groups, np.array(numbers).astype(str), arrays, settings, resources), "replication")


def run_batch(protocol: Protocol, sources: Sources, numbers: range) -> Arrays:
    """For the n-th model: "sums{n}", and its rows' "truth{n}", "labels{n}" and whether each is "shown{n}"."""
    data, groups = replicate(sources, np.zeros(len(numbers), int), np.array(numbers), protocol.seed)
    results, usable = {}, np.zeros(len(protocol.quantities), bool)
    for n, model in enumerate(protocol.models.values()):
        fit = _fit(protocol, model, data, groups, numbers)
        truth, (derived, defined) = _true_values(protocol, fit), _quantities(protocol, fit.params)
        values, usable = np.column_stack([fit._fitted.values, derived]), usable | defined
        limits = np.full((*values.shape, 2), np.nan)
        if protocol.interval is not None:
            request = Request(protocol.level, protocol.interval, "both", protocol.bootstrap, protocol.seed + 1)
            limits[:, : fit._space.entries] = fit._errors.of_parameters(fit._space.estimated, request).limits
        results[f"sums{n}"] = np.array(Sums.of(values, limits, truth, fit._fitted.converged))
        results[f"truth{n}"], results[f"labels{n}"] = truth, np.array([*fit.labels, *protocol.quantities])
        results[f"shown{n}"] = np.append(fit._space.estimated, defined)
    for name in np.array(list(protocol.quantities))[~usable]:
        raise InputError(f"the quantity {str(name)!r} uses a parameter that none of the fitted models has")
    return results


def add_batch(total: Arrays, batch: Arrays) -> Arrays:
    if any(total[name].shape != batch[name].shape for name in total):
        raise InputError("a study needs models of a fixed size: give pieces, or causes")
    return batch | {name: sums + batch[name] for name, sums in total.items() if name.startswith("sums")}


def columns(sums: Sums, truth: PerRow, replications: int) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        fits, intervals, covered = sums.fits, sums.intervals, sums.covered
        first, second, third, fourth = np.array([sums.error, sums.square, sums.cube, sums.fourth_power]) / fits
        variance = np.maximum(second - first**2, 0.0)
        central = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
        sd, known = np.sqrt(variance * fits / (fits - 1)), np.where(np.isnan(truth), np.nan, 1.0)
        coverage = known * covered / intervals
        return {
            "truth": truth,
            "mean": first + np.nan_to_num(truth),
            "bias": known * first,
            "bias_mcse": sd / np.sqrt(fits),
            "sd": sd,
            "sd_mcse": np.sqrt(np.maximum(central - variance**2, 0.0) / fits) / (2 * sd),
            "mse": known * second,
            "mse_mcse": known * np.sqrt(np.maximum(fourth - second**2, 0.0) / fits),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / intervals),
            "intervals": intervals.astype(int),
            "fits": fits.astype(int),
            "failed": replications - fits.astype(int),
        }

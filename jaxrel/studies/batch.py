"""One batch of a study's replications: simulated, fitted, and reduced to sums that add up over batches."""

from collections.abc import Mapping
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
from . import rejections
from .derived import Derived, measure

PerRow = Float[np.ndarray, "rows"]  # a row of the study's table: a parameter or a quantity


@dataclass(frozen=True)
class Protocol:
    """Everything a worker needs besides the source."""

    truth: Model
    models: dict[str, Model]
    quantities: Mapping[str, Derived]
    tests: Mapping[str, rejections.Test]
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
    stderrs: PerRow  # how many there were
    stderr: PerRow

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        stderr: np.ndarray,
        limits: np.ndarray,
        truth: PerRow,
        converged: Bool[np.ndarray, "fits"],
    ) -> "Sums":
        used, bounded = converged[:, None] & np.isfinite(values), converged[:, None] & ~np.isnan(limits).any(axis=-1)
        error = np.where(used, values - np.nan_to_num(truth), 0.0)
        covered = bounded & (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        stated = used & np.isfinite(stderr)
        with np.errstate(over="ignore"):
            powers = [used, error, error**2, error**3, error**4]
            return cls(*np.sum([*powers, bounded, covered, stated, np.where(stated, stderr, 0.0)], axis=1))


def _true_values(protocol: Protocol, fit: Fit) -> PerRow:
    """The truth of each parameter that the fitted model shares with the true one; NaN for the rest."""
    known, flat = {name: np.asarray(value) for name, value in protocol.truth.values().items()}, []
    alike = dict(protocol.truth.meanings().items() & fit._fitted.model.meanings().items())
    for slot in fit._space.slots:
        shared = slot.name in alike and known[slot.name].shape in (slot.shape, ())
        flat.append(np.broadcast_to(known[slot.name] if shared else np.nan, slot.shape).reshape(-1))
    return np.concatenate(flat)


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


def _estimates(protocol: Protocol, fit: Fit) -> Arrays:
    """One model's "sums", and its rows' "truth", "labels" and whether each is "shown"."""
    errors, values, request = fit._errors, fit._fitted.values, None
    stderr, limits = np.full(values.shape, np.nan), np.full((*values.shape, 2), np.nan)
    if protocol.interval is not None:
        request = Request(protocol.level, protocol.interval, "both", protocol.bootstrap, protocol.seed + 1)
        stderr = errors.robust_stderr if protocol.interval == "robust" else errors.stderr
        limits = errors.of_parameters(fit._space.estimated, request).limits
    blocks, truth, shown = [(values, stderr, limits)], [*_true_values(protocol, fit)], [*fit._space.estimated]
    for name, quantity in protocol.quantities.items():
        found = measure(name, quantity, protocol.truth, errors, request)
        absent = tuple(np.full_like(each[:, :1], np.nan) for each in blocks[0])
        blocks.append(absent if found is None else tuple(each[:, None] for each in found[1:]))  # type: ignore[arg-type]
        truth.append(np.nan if found is None else found.truth)
        shown.append(found is not None)
    values, stderr, limits = (np.concatenate(each, axis=1) for each in zip(*blocks, strict=True))
    return {
        "sums": np.array(Sums.of(values, stderr, limits, np.array(truth), fit._fitted.converged)),
        "truth": np.array(truth),
        "labels": np.array([*fit.labels, *protocol.quantities]),
        "shown": np.array(shown),
    }


def run_batch(protocol: Protocol, sources: Sources, numbers: range) -> Arrays:
    """The n-th model's `_estimates`, with n after each key. The counts of the k-th test are "sums{n}_{k}" for each
    model that it suits, or "sums_{k}" if it is of the data; "reason{k}" is why it last gave no answer."""
    data, groups = replicate(sources, np.zeros(len(numbers), int), np.array(numbers), protocol.seed)
    fits = [_fit(protocol, model, data, groups, numbers) for model in protocol.models.values()]
    results = {f"{key}{n}": each for n, fit in enumerate(fits) for key, each in _estimates(protocol, fit).items()}
    for place, name in enumerate(protocol.quantities, -len(protocol.quantities)):
        if not any(results[f"shown{n}"][place] for n in range(len(fits))):
            raise InputError(f"the quantity {name!r} uses something that none of the fitted models has")
    for k, (name, test) in enumerate(protocol.tests.items()):
        found: dict[str, tuple[rejections.PValues | None, str]]
        if rejections.takes_data(test):
            found = {"": rejections.of_data(name, test, data, groups)}
        else:
            found = {str(n): rejections.of_fit(name, test, fit) for n, fit in enumerate(fits)}
        reason = max(reason for _, reason in found.values())
        made = {f"sums{n}_{k}": rejections.counts(p, protocol.level) for n, (p, _) in found.items() if p is not None}
        if not made:
            raise InputError(f"the test {name!r} suits none of the fitted models: {reason}")
        results |= made | {f"reason{k}": np.array([reason])}
    return results


def add_batch(total: Arrays, batch: Arrays) -> Arrays:
    if total and total.keys() != batch.keys():
        raise InputError("a test refused some replications' fits and not others; have it return NaN for those")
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
            "mean_stderr": sums.stderr / sums.stderrs,
        }

"""Simulation studies: how an estimator behaves when the truth is known."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.model import Model
from ..data import Data, Events
from ..errors import InputError, check_choice, check_level
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem, Settings
from ..fitting.scheduler import Arrays, Job, Progress, Resources, run_jobs
from ..inference.bootstrap import check_replications
from ..inference.fitted import Fitted
from ..inference.replication import Sources, replicate, stream_of
from ..io.archive import Checkpoint
from ..models.markov_switching import MarkovSwitching
from ..models.ordering import in_order
from ..models.power_law import PowerLaw
from ..models.regression import Regression
from .estimates import METHODS
from .fit import check_host_call, named_models, on_the_host
from .records import fingerprint
from .result import Fit

if TYPE_CHECKING:
    import polars as pl

Quantity = Callable[[dict[str, np.ndarray]], np.ndarray]
MOST_IN_BATCH = 8192


@dataclass(frozen=True)
class _Plan:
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


def _law_of(model: Model) -> Model:
    model = getattr(model, "base", model)
    return model.life() if isinstance(model, PowerLaw) else getattr(model, "lifetime", model)


def _quantities(plan: _Plan, params: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A column for each quantity, and whether these parameters are all that it needs."""
    count = len(next(iter(params.values())))
    table, defined = np.full((count, len(plan.quantities)), np.nan), np.zeros(len(plan.quantities), bool)
    for n, (name, function) in enumerate(plan.quantities.items()):
        try:
            values = np.asarray(function(params), float)
        except KeyError:
            continue
        if values.size != count:
            raise InputError(f"the quantity {name!r} must give one number for each replication (the first axis)")
        table[:, n], defined[n] = values.reshape(count), True
    return table, defined


def _true_values(plan: _Plan, fit: Fit) -> np.ndarray:
    """The truth of each parameter that the fitted model shares with the true one; NaN for the rest."""
    known, flat, law = plan.truth.values(), [], _law_of(plan.truth)
    # A gamma's shape does not estimate a Weibull's, though they have one name.
    foreign = () if type(_law_of(fit._fitted.model)) is type(law) else law.values()
    for slot in fit._space.slots:
        shared = slot.name not in foreign and np.shape(known.get(slot.name, [[[]]])) in (slot.shape, ())
        flat.append(np.broadcast_to(known[slot.name] if shared else np.nan, slot.shape).reshape(-1))
    return np.concatenate([*flat, _quantities(plan, {name: value[None] for name, value in known.items()})[0][0]])


def _start_at_truth(truth: Model, model: Model) -> np.ndarray | None:
    """None for a model with a parameter that the truth lacks."""
    try:
        return Problem.of(model).start_from(truth)
    except InputError:
        return None


def _run_batch(plan: _Plan, sources: Sources, numbers: range) -> Arrays:
    data, groups = replicate(sources, np.zeros(len(numbers), int), np.array(numbers), plan.seed)
    resources, sums, usable = Resources(workers=1, dtype=plan.dtype), {}, np.zeros(len(plan.quantities), bool)
    for n, candidate in enumerate(plan.models.values()):
        model = candidate.meet(data)[0]
        warm = _start_at_truth(plan.truth, model) if plan.from_truth else None
        settings = Settings(plan.starts or (model.default_starts() if warm is None else 1), seed=plan.seed)
        model, arrays = fit_groups(model, data, groups, settings, resources, warm)
        fit = Fit(
            Fitted(model, data, groups, np.array(numbers).astype(str), arrays, settings, resources), "replication"
        )
        truth, good = _true_values(plan, fit), fit._fitted.converged[:, None]
        derived, defined = _quantities(plan, fit.params)
        values, usable = np.column_stack([arrays["values"], derived]), usable | defined
        limits = np.full((*values.shape, 2), np.nan)
        if plan.interval is not None:
            found = fit._limits(plan.level, plan.interval, fit._space.estimated, plan.bootstrap, plan.seed + 1)[0]
            limits[:, : fit._space.entries] = found
        used, bounded = good & np.isfinite(values), good & ~np.isnan(limits).any(axis=-1)
        # Errors are summed about the truth, so that adding batches loses no digits.
        error = np.where(used, values - np.nan_to_num(truth), 0.0)
        covered = bounded & (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        with np.errstate(over="ignore"):
            sums[f"sums{n}"] = np.sum([used, *(error**power for power in range(1, 5)), bounded, covered], axis=1)
        sums[f"truth{n}"], sums[f"labels{n}"] = truth, np.array([*fit.labels, *plan.quantities])
        sums[f"shown{n}"] = np.append(fit._space.estimated, defined)
    for name in np.array(list(plan.quantities))[~usable]:
        raise InputError(f"the quantity {str(name)!r} uses a parameter that none of the fitted models has")
    return sums


def _columns(sums: np.ndarray, truth: np.ndarray, replications: int) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        fits, intervals, covered = sums[0], sums[5], sums[6]
        first, second, third, fourth = sums[1:5] / fits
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


def _grid(designs: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    def options(name: str, value: Any) -> Sequence:
        if name == "pm_times" and not (isinstance(value, list) and any(map(np.ndim, value))):
            return [value]  # a list of numbers is one calendar
        return value if isinstance(value, list | range) else [value]

    if isinstance(designs, Mapping):
        choices = itertools.product(*itertools.starmap(options, designs.items()))
        designs = [dict(zip(designs, choice, strict=True)) for choice in choices]
    if not (isinstance(designs, Sequence) and designs and all(isinstance(design, Mapping) for design in designs)):
        raise InputError('designs must be a dict such as {"parts": [15, 30]}, or a list of one or more dicts')
    return [dict(design) for design in designs]


def _as_reported(truth: Model, hidden: bool) -> Model:
    """The truth with every parameter at its full shape, and hidden causes in the order in which fits report them."""
    with jax.enable_x64(True):
        model: Any = truth.completed()
        if hidden and (isinstance(model, MarkovSwitching) or getattr(model, "several", False)):
            model = in_order(model, model.lifetime.expected_life(), None, model.skeleton().space())
        return on_the_host(model)


def _set_up(truth: Model, models: dict[str, Model], design: dict[str, Any]) -> tuple[Model, dict[str, Model], Any]:
    """The truth and the models as they stand for one design, and its plan."""
    if "like" not in design:
        plan = truth.plan(**design)
    elif len(design) > 1:
        raise InputError("give either like or a design, not both")
    else:
        truth, like = truth.meet(design["like"])
        plan = truth.design_like(like)
        models = {n: m.meet(design["like"])[0] if isinstance(m, Regression) else m for n, m in models.items()}
    for name, model in models.items():
        if isinstance(model, Regression) and not (
            isinstance(truth, Regression) and model.terms == truth.terms and model.reference == truth.reference
        ):
            raise InputError(
                f"{name} needs a truth with the same covariates; give a coefficient of 0 to those without an effect"
            )
    # One at a time, because mapping over a dict would sort it.
    return truth, {name: on_the_host(model) for name, model in models.items()}, plan


def _described(value: Any) -> Any:
    if isinstance(value, Data):
        return f"{value.size:,} {'units' if isinstance(value, Events) else 'rows'}"
    return value if np.ndim(value) == 0 else str(np.asarray(value).tolist())


def study(
    truth: Model,
    designs: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    models: Model | Sequence[Model] | Mapping[str, Model] | None = None,
    *,
    replications: int = 1000,
    interval: str | None = "wald",
    level: float = 0.95,
    bootstrap: int = 199,
    quantities: Mapping[str, Quantity] | None = None,
    starts: int | None = None,
    from_truth: bool = False,
    seed: int = 0,
    dtype: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: Progress | None = None,
) -> "pl.DataFrame":
    """Simulate from the filled model `truth`, fit `models`, and return a row for each design, model and parameter.

    `designs` lists arguments of `truth.simulate` (`like` too), or is one dict whose list values form a grid. `models`
    defaults to the truth with its parameters free. `interval` is a method of `confint` (or None), with `bootstrap`
    replications if it needs them. `quantities` adds functions of `params`. With `from_truth`, fits start at the truth.
    Columns ending in `_mcse` are Monte Carlo errors. Failed fits are counted and left out; so are missing intervals,
    from `coverage`. The result does not depend on `chunk`, the most replications held at a time.
    """
    import polars as pl

    check_host_call("study", truth)
    truth.require_filled()
    check_replications(replications, seed)
    check_level(level)
    check_choice("interval", interval, (None, *METHODS))
    if models is None:
        held = ["change_points"] + ["perfect_repair"] * (not np.any(truth.values().get("perfect_repair")))
        models = truth.with_values({name: None for name in truth.values() if name not in held})
        if "share" in truth.values():  # only the products of share and reporting can be estimated
            models = models.with_values({"share": truth.values()["share"]})
    candidates = named_models("study", models)
    grid, quantities = _grid(designs), dict(quantities or {})
    options = (starts, from_truth, interval, level, bootstrap, seed, dtype)
    identity = (truth, candidates, grid, list(quantities), replications, chunk, options)
    store = None if checkpoint is None else Checkpoint(checkpoint, fingerprint(*identity))
    resources = Resources(workers, executor, chunk, dtype, progress, store)

    jobs, owners = [], []
    for d, design in enumerate(grid):
        source, fitted, simulated = _set_up(truth, candidates, design)
        plan = _Plan(_as_reported(source, not np.any(simulated.recorded)), fitted, quantities, *options)
        plans = jax.tree.map(lambda leaf: np.asarray(leaf)[None], simulated)
        stream = stream_of(fingerprint(sorted(design.items())))
        problem, resolution = Problem.of(source), getattr(design.get("like"), "resolution", None)
        sources = Sources(problem, problem.given(on_the_host(source))[None], plans, np.array([stream]), resolution)
        share = replications if store or replications < 256 else -(-replications // resources.slots)
        size = chunk or min(sources.batch, MOST_IN_BATCH, share)
        for start in range(0, replications, size):
            arguments = (plan, sources, range(start, min(start + size, replications)))
            jobs.append(Job(f"{d}-{start}", len(arguments[2]), _run_batch, lambda arguments=arguments: arguments))  # type: ignore[misc]
            owners.append(d)
    totals: list[Arrays] = [{} for _ in grid]
    for position, result in run_jobs(jobs, resources):
        total = totals[owners[position]]
        if total and any(total[name].shape != values.shape for name, values in result.items()):
            raise InputError("a study needs models of a fixed size: give pieces, or causes")
        total |= {
            name: values + total.get(name, 0) if name.startswith("sums") else values for name, values in result.items()
        }

    frames = []
    for (design, total), (n, name) in itertools.product(zip(grid, totals, strict=True), enumerate(candidates)):
        described = {key: _described(value) for key, value in design.items()}
        columns = {"model": name, "parameter": total[f"labels{n}"]} | _columns(
            total[f"sums{n}"], total[f"truth{n}"], replications
        )
        frames.append(pl.DataFrame(described | columns).filter(total[f"shown{n}"]))
    return pl.concat(frames, how="diagonal_relaxed")

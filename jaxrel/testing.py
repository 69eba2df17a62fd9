"""The checks that every model must pass, as a tool for your own."""

import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, PyTree
from numpy.testing import assert_allclose

from .data import Data, Events
from .data.packing import traced_layout, traced_stack
from .decisions.maintenance import best_interval, cost_rate
from .errors import InputError
from .inference.estimate import estimate
from .kernels.loops import varying_with
from .models.base.model import Model
from .models.base.precision import dynamic
from .results.fit import fit
from .results.loading import load
from .results.result import Fit
from .solvers.space import EDGES, Domain, Slot

__all__ = ["check_derivatives", "check_model"]
T = TypeVar("T", "_Trial", "_Derivatives")
STEEPEST = 1e7  # of relative slopes: a step short enough to follow a steeper one is lost in rounding


def _times(data: Data) -> Float[np.ndarray, "rows"]:
    return data.gap if isinstance(data, Events) else data.time


def _with_times(data: Data, times: Float[np.ndarray | Array, "rows"]) -> Data:
    return eqx.tree_at(_times, data, times)


def _jittered(data: Data, step: Array) -> Data:
    times = _times(data)
    return _with_times(data, times * (1 + step * np.random.default_rng(0).normal(size=len(times))))


def _flat(model: Model) -> Float[Array, "entries"]:
    return jnp.concatenate([jnp.ravel(value) for value in model.values().values()])


class _Trial:
    """A model's truth, data drawn from it, and their fit. Each public method is a check."""

    def __init__(self, truth: Model, held: Sequence[str], design: dict) -> None:
        self.truth, self.design = truth.meet(design["like"])[0] if "like" in design else truth, design
        self.held = {name: self.truth.values()[name] for name in held}
        self.model = self.truth.freed().holding(**self.held)
        self.data = self.truth.simulate(0, **design)
        self.fit = fit(self.model, self.data)

    def recovers_the_truth(self) -> None:
        assert self.fit.status == "converged", f"the fit's status is {self.fit.status}"
        assert type(self.fit.model) is type(self.truth), "the fit returns another type of model"
        for name, value in self.truth.completed().values().items():
            close = ~(np.abs(self.fit.params[name] - value) > 4 * self.fit.stderr[name] + 1e-12 * np.abs(value))
            assert np.all(close), f"{name} is {self.fit.params[name]}, over four standard errors from {value}"

    def scores_the_reported_likelihood(self) -> None:
        assert_allclose(self.fit.model.log_likelihood(self.data), self.fit.loglik, atol=1e-5)

    def has_accelerators_that_agree_with_its_likelihood(self) -> None:
        """Whatever shortcut made the fit, it must have ended where the likelihood itself is flat."""
        problem, values = self.fit._fitted.problem, self.fit._fitted.values[0]
        point, movable = problem.local_coordinates(values)
        data = self.truth.meet(self.data)[1]
        slope = jax.jit(jax.grad(lambda x: problem.model(x, values).log_likelihood(data)))(point)
        steepest = np.abs(np.where(movable, slope, 0)).max(initial=0)
        assert steepest < 1e-2, f"the log-likelihood has a slope of {steepest:.3g} at the estimates"

    def is_a_sum_over_units(self) -> None:
        terms, weights = self.truth.unit_log_likelihood(self.data), np.linspace(0.5, 2, self.data.size)
        assert_allclose(terms @ weights, self.truth.log_likelihood(self.data, weights), rtol=1e-9)
        some = np.flatnonzero((np.arange(self.data.size) if self.data.batch is None else self.data.batch) % 2 == 0)
        assert_allclose(self.truth.log_likelihood(self.data.take(some)), terms[some].sum(), rtol=1e-9)

    def ignores_the_time_unit_and_the_order_of_units(self) -> None:
        shuffled = self.data.take(np.random.default_rng(0).permutation(self.data.size))
        stretched = self.truth.stretched(1e7)
        model = stretched.freed().holding(**{name: stretched.values()[name] for name in self.held})
        scaled = fit(model, _with_times(shuffled, 1e7 * _times(shuffled)))
        assert_allclose(_flat(scaled.model), _flat(self.fit.model.stretched(1e7)), rtol=1e-4)

    def has_the_derivatives_of_refits(self) -> None:
        generator, times = np.random.default_rng(0), _times(self.data)
        along_times, along_weights = generator.normal(size=len(times)), generator.normal(size=self.data.size)

        def refit(steps: Float[Array, "3"]) -> Array:
            held = {n: v + steps[2] * np.resize([1.0, -1.0], np.shape(v)) for n, v in list(self.held.items())[:1]}
            data = _with_times(self.data, times * (1 + steps[0] * along_times))
            options = {"weights": 1 + steps[1] * along_weights, "starts": 1, "start": self.fit.model}
            found = estimate(self.model.with_values(held), data, **options)  # type: ignore[arg-type]
            return jnp.append(_flat(found.model), found.loglik)

        # Reverse mode only, so that one program gives the values for the differences too.
        both = jax.jit(jax.jacrev(lambda steps: (refit(steps),) * 2, has_aux=True))
        slopes, values = both(np.zeros(3))
        assert_allclose(values, np.append(_flat(self.fit.model), self.fit.loglik), rtol=1e-4)
        differences = np.array([(both(step)[1] - both(-step)[1]) / 2e-6 for step in 1e-6 * np.eye(3)])
        assert_allclose(slopes.T, differences, rtol=1e-5, atol=1e-6)

    def simulates_as_a_pure_function(self) -> None:
        draw = jax.jit(jax.vmap(lambda key: _times(self.truth.simulate(key, **self.design))))
        first, second = draw(jax.random.split(jax.random.key(0), 2))
        assert np.any(first != second) and not np.any(first < 0), "two keys must give two sets of times"

    def has_residuals_that_average_one_a_failure(self) -> None:
        @eqx.filter_jit
        def sums(model: Model, data: Data) -> tuple[Array, Array]:
            model = model.completed()
            blocks = traced_stack(data, layout)
            cum_hazard, failed, weight = jax.vmap(lambda rows: model.residuals(model.prepare_residuals(rows, layout)))(
                blocks
            )
            return jnp.sum(weight * cum_hazard), jnp.sum(weight * failed)

        totals = np.zeros(2)
        for seed in range(1, 21):
            model, data = self.truth.meet(self.truth.simulate(seed, **self.design))
            layout = traced_layout(data, model.known_extents(data))
            totals += sums(dynamic(model), dynamic(data))
            if totals[1] > 4000 or (seed > 2 and data.rows != self.data.rows):
                break  # each new size is compiled again
        expected, seen = totals
        assert abs(expected - seen) < 4 * np.sqrt(seen), f"{seen:.0f} failures were drawn, and {expected:.0f} expected"

    def is_saved_summarised_and_predicts(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.fit.save(Path(folder) / "fit.jaxrel")
            loaded = load(Path(folder) / "fit.jaxrel")
        assert loaded.to_frame().equals(self.fit.to_frame()) and loaded.summary() == self.fit.summary()
        ahead = loaded.predict(float(np.mean(_times(self.data))))
        assert np.isfinite(ahead[:, 1:].to_numpy()).all(), f"a prediction is not a number:\n{ahead}"


def _on_each_boundary(slot: Slot, value: np.ndarray) -> Iterator[np.ndarray]:
    """The value with its first entry on each end of its range."""
    for edge in EDGES.get(slot.domain, ())[: 1 if slot.domain is Domain.SIMPLEX else 2]:
        moved = np.array(value, float).reshape(-1)
        if slot.domain is Domain.SIMPLEX:
            moved[1] += moved[0]
        moved[0] = edge
        yield moved.reshape(value.shape)


def _inward(slot: Slot, value: np.ndarray) -> np.ndarray:
    """A direction in which the value can move, of about its own size."""
    if slot.domain is Domain.SIMPLEX:
        return 1 / value.shape[-1] + 0.2 * (np.eye(value.shape[-1])[0] - 1 / value.shape[-1]) - value
    sizes = np.resize([1.0, 0.7], value.shape)
    return sizes * (value if slot.domain is Domain.POSITIVE else np.where(slot.bounded & (value > 0.5), -1, 1))


def _crosses_boundary(slot: Slot, value: np.ndarray, step: np.ndarray) -> bool:
    return any(np.any(np.abs(value - edge) <= np.abs(step)) for edge in EDGES.get(slot.domain, ()))


def _scale(slopes: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.abs(slopes).max(axis=1, keepdims=True, initial=0) + 1e-3 * np.abs(value[:, None]) + 1e-9


def _differences(
    function: Callable[[np.ndarray], Array], steps: np.ndarray, one_sided: list[bool], degree: int
) -> np.ndarray:
    """The Jacobian at zero, to second order. To one side it is that of a fitted polynomial of this `degree`."""
    value, weights = function(0 * steps), np.linalg.pinv(np.vander(np.arange(5), degree + 1))[-2]
    changes = [
        sum(weights[n] * (function(n * step) - value) for n in range(1, 5))
        if alone
        else (function(step) - function(-step)) / 2
        for step, alone in zip(np.diag(steps), one_sided, strict=True)
    ]
    return np.column_stack(changes) / steps


class _Derivatives:
    """Each public method is a check."""

    def __init__(self, truth: Model, held: Sequence[str], design: dict) -> None:
        self.truth, self.data = truth.meet(truth.simulate(0, **design))
        self.held, self.values = held, jax.tree.map(np.asarray, self.truth.completed().values())
        pinned = [id(value) for part in self.truth.parts() for value in part._pinned()]
        self.slots = [s for s in self.truth.slots() if not s.derived and id(self.truth.values()[s.name]) not in pinned]

    def _compare(self, function: Callable[[dict, Array], Array], slots: list[Slot], others: int, rough: bool) -> None:
        """`function` takes the values of these `slots`, and steps from 0 in so many `others`."""

        def moved(steps: Array, at: dict, inward: dict) -> Array:
            values = {slot.name: at[slot.name] + steps[n] * inward[slot.name] for n, slot in enumerate(slots)}
            return jnp.atleast_1d(function(values, steps[len(slots) :]))

        def both_modes(*point: PyTree) -> tuple[Array, Array, Array]:
            value, linear = jax.linearize(lambda steps: moved(steps, *point[1:]), point[0])
            back = jax.linear_transpose(linear, point[0])
            inputs, outputs = (varying_with(jnp.eye(len(each)), point) for each in (point[0], value))
            return value, jax.vmap(linear, out_axes=1)(inputs), jax.vmap(back)(outputs)[0]

        places = {"at the truth": {slot.name: self.values[slot.name] for slot in slots}}
        for slot, edge in ((s, edge) for s in slots for edge in _on_each_boundary(s, self.values[s.name])):
            places[f"at {slot.name} = {edge.tolist()}"] = places["at the truth"] | {slot.name: edge}
        size, alone, each = len(slots) + others, jax.jit(moved), PartitionSpec("points")
        points = [(np.zeros(size), at, {s.name: _inward(s, at[s.name]) for s in slots}) for at in places.values()]
        mesh = Mesh(np.array(jax.local_devices()[:1]), ("points",))
        sharded = jax.jit(jax.shard_map(jax.vmap(both_modes), mesh=mesh, in_specs=each, out_specs=each))
        found = jax.tree.map(np.asarray, sharded(*jax.tree.map(lambda *leaves: np.stack(leaves), *points)))
        for place, (zero, *point), value, forward, reverse in zip(places, points, *found, strict=True):
            # Rounding can move one event of a seeded path across another.
            assert_allclose(
                value, alone(zero, *point), rtol=1e-3 if rough else 1e-6, err_msg=f"under vmap and shard_map, {place}"
            )
            if not np.isfinite(value).all():
                assert place != "at the truth" or not np.isnan(value).any(), f"it is {value} {place}"
                continue
            assert np.isfinite(forward).all() and np.isfinite(reverse).all(), f"a derivative is not finite {place}"
            scale = _scale(forward, value)
            assert_allclose(reverse / scale, forward / scale, atol=1e-7, err_msg=f"reverse against forward, {place}")
            # A mean over seeded paths is rough at a fine step; and a steep slope holds only over a short one.
            steep = np.abs(forward / (1 + np.abs(value[:, None]))).max(axis=0)
            steps = 0.03 / np.clip(steep, 1, STEEPEST) if rough else 1e-5 / np.clip(steep / 10, 1, STEEPEST / 10)
            at, inward = point
            one_sided = [
                _crosses_boundary(s, at[s.name], h * inward[s.name]) for s, h in zip(slots, steps, strict=False)
            ]
            differences = _differences(
                functools.partial(alone, at=at, inward=inward), steps, one_sided + [False] * others, 2 if rough else 3
            )
            forward, differences = forward[:, steep < STEEPEST], differences[:, steep < STEEPEST]
            scale, within = _scale(forward, value), 0.1 if rough else 1e-4
            assert_allclose(forward / scale, differences / scale, atol=within, err_msg=f"against differences, {place}")

    def log_likelihood(self) -> None:
        # Away from the truth a slope grows with the data, until no finite step can follow it.
        few = self.data.take(np.arange(min(self.data.size, 2 if isinstance(self.data, Events) else 16)))

        def loglik(values: dict, steps: Array) -> Array:
            return self.truth.filled(values).log_likelihood(_jittered(few, steps[0]))

        self._compare(loglik, self.slots, 1, rough=False)

    def estimate(self) -> None:
        """With its standard errors: in the times, the weights, and a held parameter, with a boundary if any has."""
        single = [slot for slot in self.slots if slot.bounded and not slot.shape]
        slots = [*single, *(slot for slot in self.slots if slot.name in self.held)][:1]
        model = self.truth.freed().holding(
            **{name: self.values[name] for name in (*self.held, *(s.name for s in slots))}
        )

        def refit(values: dict, steps: Array) -> Array:
            weights = 1 + steps[1] * np.random.default_rng(1).normal(size=self.data.size)
            data = _jittered(self.data, steps[0])
            found: Any = estimate(
                model.with_values(values), data, weights=weights, starts=1, start=self.truth, errors=True
            )
            errors = jnp.concatenate([jnp.nan_to_num(each).reshape(-1) for each in found.stderr.values()])
            return jnp.where(
                found.converged, jnp.concatenate([_flat(found.model), errors, found.loglik[None]]), jnp.nan
            )

        self._compare(refit, slots, 2, rough=False)

    def _of_plans(self, answer: Callable[[Model, Array, Array], Array]) -> None:
        try:
            rough = self.truth.policy().approximate
        except InputError:
            return
        typical = self.truth.life().quantile(0.5)

        def function(values: dict, steps: Array) -> Array:
            return answer(self.truth.filled(values), typical * (1 + steps[0]), 6 * (1 + steps[1]))

        self._compare(function, self.slots, 2, rough)

    def cost_rate(self) -> None:
        self._of_plans(lambda model, interval, cost: cost_rate(model, interval, 1.0, cost))

    def best_interval(self) -> None:
        self._of_plans(lambda model, _, cost: jnp.stack(best_interval(model, 1.0, cost)[:2]))


def check_model(model: Model, *, held: Sequence[str] = (), skip: Sequence[str] = (), **design: object) -> Fit:
    """Simulate from a filled model, fit it, and check that the likelihood, the simulator and the answers agree.

    The checks are: `recovers_the_truth`, `scores_the_reported_likelihood`,
    `has_accelerators_that_agree_with_its_likelihood`, `is_a_sum_over_units`,
    `ignores_the_time_unit_and_the_order_of_units`, `has_the_derivatives_of_refits`, `simulates_as_a_pure_function`,
    `has_residuals_that_average_one_a_failure` and `is_saved_summarised_and_predicts`.

    Args:
        model: The truth.
        held: Parameters to hold at the truth. The first is also differentiated in.
        skip: Checks to leave out.
        **design: For `model.simulate`. A few hundred failures suit.

    Returns:
        The fit.

    Raises:
        AssertionError: With every check that failed, and why.
    """
    return _run(_Trial, model, held, skip, design).fit


def check_derivatives(model: Model, *, held: Sequence[str] = (), skip: Sequence[str] = (), **design: object) -> None:
    """Check a filled model's pure functions under `jit`, `vmap` and `shard_map`, and their forward and reverse
    derivatives against finite differences: at its parameters, and with each in turn on a boundary of its range.

    The checks are `log_likelihood`, `estimate`, `cost_rate` and `best_interval`. The last two pass for a model without
    planned work.

    Args:
        model: The truth.
        held: Parameters that `estimate` holds at the truth.
        skip: Checks to leave out.
        **design: For `model.simulate`.

    Raises:
        AssertionError: With every check that failed, and why.
    """
    _run(_Derivatives, model, held, skip, design)


def _run(kind: type[T], model: Model, held: Sequence[str], skip: Sequence[str], design: dict) -> T:
    checks: dict[str, Callable] = {name: check for name, check in vars(kind).items() if not name.startswith("_")}
    for name in set(skip) - set(checks):
        raise InputError(f"there is no check {name!r}; they are {', '.join(checks)}")
    failures: dict[str, Exception] = {}
    with jax.enable_x64(True):
        trial = kind(model, held, design)
        for name in (name for name in checks if name not in skip):
            try:
                checks[name](trial)
            except Exception as error:  # a user's own model can fail in any way
                failures[name] = error
    if failures:
        listed = "".join(f"\n- {name}: {type(error).__name__}: {error}" for name, error in failures.items())
        raise AssertionError(f"{model.name} fails {len(failures)} of the checks:{listed}") from [*failures.values()][0]
    return trial

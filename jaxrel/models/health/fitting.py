"""Fitting hidden health: its EM algorithm (Rydén, "An EM Algorithm for Estimation in Markov-Modulated Poisson
Processes"), its starts, and the order of its states."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...data.kinds import FAILURE, PAD, REPLACE, START
from ...data.table import Layout
from ...kernels import loops
from ...kernels.exponential import scaled_exponential, times
from ...kernels.two_states import Waits, two_state_slopes
from ...solvers.space import Space, Values
from ..base.accelerators import EMAlgorithm, Role
from ..base.maxima import Maxima
from ..base.sample import Tally
from .rates import PerState, Rates
from .steps import Steps, unseen_moves

if TYPE_CHECKING:
    from .hidden_health import HiddenHealth

RATES = ("rate", "generator")
NEGLIGIBLE = 1e-4  # events expected in all the data, below which a rate is reported as zero
INSTANT = 100.0  # failures expected in the shortest gap, from which a state stands only for ties


def _scaled_loglik(rates: Rates, steps: Steps) -> Scalar:
    """NaN if any state comes near underflow."""
    rows, unwatched = steps.rows, steps.unwatched
    waits, log_factor = scaled_exponential(rates.silent, rows.gap if unwatched is None else rows.gap * ~unwatched)
    if unwatched is not None:
        unseen, its_factor = scaled_exponential(unseen_moves(rates), rows.gap * unwatched)
        waits, log_factor = jnp.where(unwatched[:, None, None], unseen, waits), log_factor + its_factor
    matrices = times(waits, rates.at_event(rows.kind))
    if rows.first is not None:
        matrices = jnp.where(rows.first[:, None, None], times(rates.initial[None], matrices), matrices)
    first = rates.initial if rows.first is None else lax.stop_gradient(rates.initial)
    frozen, initial = lax.stop_gradient((matrices, first))

    def forward(before: PerState, matrix: Array) -> tuple[PerState, PerState]:
        onward = jnp.sum(before[:, None] * matrix, axis=0)
        return onward / onward.sum(), before

    def backward(after: PerState, matrix: Array) -> tuple[PerState, PerState]:
        earlier = jnp.sum(matrix * after[None], axis=1)
        return earlier / earlier.sum(), after

    before = loops.scan(forward, initial, frozen)[1]
    after = loops.scan(backward, jnp.ones_like(initial), frozen, reverse=True)[1]
    # With the two passes held, each row's log has the slopes of the whole log-likelihood in that row's matrix.
    joint = jnp.sum(before.at[0].set(first)[:, :, None] * matrices * after[:, None, :], axis=(1, 2))
    terms = jnp.sum(before[:, :, None] * frozen, axis=(1, 2))
    slopes = jnp.where(rows.kind == PAD, 0.0, joint / lax.stop_gradient(joint) - 1)
    each = jnp.where(rows.kind == PAD, 0.0, jnp.log(terms) + log_factor) + slopes
    floor = float(jnp.finfo(terms.dtype).tiny) ** 0.4
    lost = jnp.any((before > 0) & (before < floor)) | jnp.any((after > 0) & (after < floor)) | jnp.any(terms < floor)
    return jnp.sum(each * (1.0 if rows.weight is None else rows.weight)) + jnp.where(lost, jnp.nan, 0.0)


class HealthEM(EMAlgorithm["HiddenHealth"]):
    """An expected count is its parameter times the slope in it, with each state's total rate of leaving held. The slope
    in that total is minus the expected time in the state."""

    def role(self, space: Space, layout: Layout) -> Role:
        if self.model.repairs == "never" and START in layout.kinds:
            return None  # units that failed before their start are not missing data
        return "warm" if self.model.stationary else "final"

    def _has_two_states(self, layout: Layout) -> bool:
        """And nothing else that the closed form lacks."""
        model = self.model
        plain = not model.grades and model.pms == model.repairs == "unchanged"
        return model.states == 2 and plain and START not in layout.kinds

    def is_scalar(self, layout: Layout) -> bool:
        return self._has_two_states(layout)

    def _closed(self, steps: Steps, space: Space) -> tuple[Scalar, Values]:
        rates, rows, layout, restarts = self.model._rates(), steps.rows, steps.layout, None
        if rows.first is not None or REPLACE in layout.kinds:
            restarts = (rows.kind == REPLACE) | (False if rows.first is None else jnp.append(rows.first[1:], False))
        free = all(space["initial"].free) and layout.lone is not False
        alone = free and (True if restarts is None else ~restarts.any())
        waits = Waits(rows.gap, rows.kind == FAILURE, restarts)
        loglik, starts, slopes, failures = two_state_slopes(
            rates.initial, rates.silent, rates.failure, waits, steps.totals, alone
        )
        jumps = self.model.generator * slopes
        return loglik, {"rate": failures, "generator": jumps, "initial": starts, "time": jnp.diagonal(slopes)}

    def e_step(self, block: Steps, space: Space) -> tuple[Scalar, Values]:
        if self._has_two_states(block.layout) and block.rows.weight is None:
            return self._closed(block, space)
        model, values = self.model, self.model.values()
        loglik, (by_name, by_total) = jax.value_and_grad(
            lambda *own: _scaled_loglik(model._rates_of(*own), block), (0, 1)
        )(values, model._leaving())
        return loglik, {name: values[name] * by_name[name] for name in values} | {"time": -by_total}

    def m_step(self, statistics: Values, space: Space) -> Values:
        values, time = self.model.values(), statistics["time"]
        found = {name: jnp.maximum(statistics[name], 0.0) for name in values}
        visited = time > 1e3 * jnp.finfo(time.dtype).eps * time.sum()  # a state that is not keeps its rates
        for name, each in zip(RATES, (time, time[:, None]), strict=True):
            # A rate on its way to zero stays where its logarithm can still be followed.
            rate = jnp.maximum(found[name] / each, 1e-8 * NEGLIGIBLE / time.sum())
            found[name] = jnp.where(visited.reshape(each.shape), rate, values[name])
        return found


def start_of(model: "HiddenHealth", tally: Tally, uniform: Float[Array, "free"] | None = None) -> Values:
    """Failures quicken from state to state, and each state mostly reads as the grade in its place."""
    sums, count = tally.sums, model.states
    rate = (sums["failures"] + 0.5) / sums["exposure"]
    pace = (sums["changes"] + sums["lives"] / 2 + sums["failures"] / 10 * (not model.grades)) / sums["exposure"]
    places, ranks = np.linspace(0, 1, count), np.arange(count)
    steps = 0.3 ** (np.abs(ranks - ranks[:, None]) - 1.0) * np.where(
        ranks < ranks[:, None], 0.5 if model.grades else 1, 1
    )
    values = {
        "rate": rate * 6.0 ** (places - places.mean()),
        "generator": pace * steps,
        "initial": jnp.asarray(0.5**ranks),
    }
    if uniform is not None:
        own = 2 * jnp.resize(uniform, (count * (count + 1),)) - 1
        values["rate"] = jnp.sort(values["rate"] * jnp.exp(1.2 * own[:count]))
        values["generator"] *= jnp.exp((1.5 if model.grades else 2.5) * own[count:]).reshape(count, count)
    distance = np.abs(places[:, None] - np.linspace(0, 1, model.grades)) * max(count - 1, 1)
    mended = jnp.asarray(0.1 + np.eye(count) + (ranks == 0))
    values |= {"misreading": jnp.asarray(0.1**distance), "repair": mended, "pm": mended}
    return {name: values[name] for name in model.values()}


class HealthMaxima(Maxima["HiddenHealth"]):
    drift_fails = False  # states that swap ever faster become one, and that is reported as undetermined
    ridge_tol = 1e-4  # it moves the upper quantiles of the ratio by under 0.001

    @property
    def creeps(self) -> bool:  # type: ignore[override]
        return self.model.states > 2 or self.model.grades > 0

    def default_starts(self) -> int:
        model = self.model
        if model.states == 1 or model.sees_states:
            return 1
        return 4 if model.grades else 6 * min(model.states, 4)

    @property
    def has_second_start(self) -> bool:  # type: ignore[override]
        return self.model.states > 1 and not self.model.grades

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        """The last state is brief and fierce."""
        if not self.has_second_start:
            return None
        values, last = start_of(self.model, tally), np.arange(self.model.states) == self.model.states - 1
        return values | {
            "rate": values["rate"] * np.where(last, 8, 2),
            "generator": values["generator"] * np.where(last, 100, 5)[:, None],
        }

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values:
        return start_of(self.model, tally, uniform)

    def runaway(self, space: Space) -> Bool[Array, ""]:
        model = self.model
        return jnp.any(space["rate"].mask & (model.rate * model.shortest > INSTANT))

    def off_zero(self) -> "HiddenHealth":
        values, least = self.model.values(), 1e-12 * self.model._leaving().max()
        return self.model.with_values({name: jnp.where(values[name] == 0, least, values[name]) for name in RATES})

    def canonical(self, tally: Tally, space: Space) -> "HiddenHealth":
        values = self.model.values()
        gone = {name: space[name].mask & (values[name] * tally.sums["exposure"] < NEGLIGIBLE) for name in RATES}
        return _relabelled(
            self.model.with_values({name: jnp.where(gone[name], 0.0, values[name]) for name in RATES}), space
        )

    def in_order(self) -> "HiddenHealth":
        return _relabelled(self.model, self.model.skeleton().space())


def _relabelled(model: "HiddenHealth", space: Space) -> "HiddenHealth":
    """The healthiest state first: by its mean grade, or else its rate of failures. What `space` holds is never
    moved."""
    old = model.values()
    order = jnp.argsort(
        model.misreading @ jnp.arange(model.grades, dtype=model.rate.dtype) if model.grades else model.rate
    )

    def moved(name: str, value: Array) -> Array:
        return value[order][:, order] if name in ("generator", "repair", "pm") else value[order]

    new, allowed = {name: moved(name, value) for name, value in old.items()}, jnp.array(True)
    for slot in (slot for slot in space.slots if not slot.derived):
        allowed &= jnp.all(
            (moved(slot.name, jnp.asarray(slot.mask)) == slot.mask) & (slot.mask | (old[slot.name] == new[slot.name]))
        )
    return model.with_values({name: jnp.where(allowed, new[name], old[name]) for name in old})

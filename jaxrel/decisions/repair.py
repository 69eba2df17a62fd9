"""How thorough a repair is worth paying for.

A repair now cuts the later rate of failures by the share ρ, at a cost of replacement_cost * ρ**exponent. The loss is
that cost plus failure_cost * (1 - ρ) * the expected failures until planned replacement.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax
from jax.scipy import special
from jaxtyping import Bool, Float

from ..arrays import Numbers
from ..data.table import Labels, as_array, checked_amount, is_traced, library_of
from ..errors import InputError
from ..kernels import loops
from ..kernels.logspace import safe_log
from ..models.base.precision import precise, precise_with
from ..solvers.implicit import differentiable_maximum
from .belief import Batch, Belief, each
from .quadrature import Scalar

Cost = Callable[[Float[Array, ""]], Float[Array, ""]]
Input = Float[np.ndarray, "*batch"]  # an argument, as the caller gave it
GRID = 512


class Repair(eqx.Module):
    """The best `reduction` ρ, its expected `loss`, and its `saving` over a minimal repair.

    `tie` says that a larger reduction does just as well; the smallest is the one returned.
    """

    reduction: Batch
    loss: Batch
    saving: Batch
    tie: Bool[Array, "*batch"]
    expected_failures: Input
    failure_cost: Input
    replacement_cost: Input | None
    exponent: Input | None
    cost: Cost | None = eqx.field(static=True, default=None)

    def loss_at(self, reduction: Numbers) -> Batch:
        """The loss curve.

        Args:
            reduction: Shares by which a repair cuts the rate of failures.

        Returns:
            The expected loss of each.
        """
        reduction = as_array("reduction", reduction)
        price = self.replacement_cost * reduction**self.exponent if self.cost is None else _prices(self.cost, reduction)  # type: ignore[operator]
        return self.failure_cost * self.expected_failures * (1 - reduction) + price


@precise_with("cost")
def _prices(cost: Cost, reduction: Batch) -> Batch:
    return jnp.vectorize(cost)(reduction)


def _power(base: Batch, exponent: Batch) -> Batch:
    return jnp.where(base > 0, jnp.where(base > 0, base, 1.0) ** exponent, 0.0)


@precise
def _closed_form(failures: Batch, failure_cost: Batch, replacement_cost: Batch, exponent: Batch) -> tuple:
    """Minimises stake · (1 - ρ) + price · ρ**k. Inside (0, 1) that gives ρ = (stake / (k · price))**(1 / (k - 1))."""
    stake, price, k = jnp.broadcast_arrays(failure_cost * failures, replacement_cost, exponent)
    interior = (k > 1) & (stake > 0) & (stake < k * price)
    ratio = jnp.where(interior, stake, 0.5) / jnp.where(interior, k * price, 1.0)
    whole = jnp.where(k > 1, stake > 0, stake > price)
    reduction = jnp.where(interior, ratio ** (1 / jnp.where(interior, k - 1, 1.0)), whole)
    loss = jnp.where(reduction < 1, stake, 0.0) * (1 - reduction) + price * _power(reduction, k)
    return reduction, loss, stake - loss, (stake == price) & ((k <= 1) | (price == 0))


@precise_with("cost")
def _numerical(failures: Batch, failure_cost: Batch, cost: Cost) -> tuple:
    def one(stake: Scalar) -> tuple:
        def loss(reduction: Scalar) -> Scalar:
            return stake * (1 - reduction) + cost(reduction)

        def zoom(best: Scalar, width: Scalar) -> tuple[Scalar, None]:
            grid = jnp.clip(best + width * jnp.arange(-8, 9) / 8, 0.0, 1.0)
            return grid[jnp.nanargmin(jax.vmap(loss)(grid))], None

        grid = jnp.arange(GRID + 1) / GRID
        losses = jax.vmap(loss)(grid)
        best = lax.stop_gradient(loops.scan(zoom, grid[jnp.nanargmin(losses)], 0.125 ** jnp.arange(10) / GRID)[0])
        # At an end or a kink the best repair does not move with the stake.
        inner = jnp.clip(best, 1e-9, 1 - 1e-9)
        smooth = (inner == best) & (jnp.abs(jax.grad(loss)(inner)) < 1e-4 * stake)
        moving = differentiable_maximum(lambda x: jax.grad(loss)(x[0])[None], inner[None], smooth[None])[0]
        best = jnp.where(smooth, moving, best)
        least = loss(lax.stop_gradient(best))
        tie = jnp.any((losses <= least + 1e-12 * jnp.abs(least)) & (grid > best + 2 / GRID))
        return best, least, losses[0] - least, tie

    stakes = jnp.asarray(failure_cost * failures)
    found = lax.map(one, stakes.reshape(-1), batch_size=min(stakes.size, 1024))
    return jax.tree.map(lambda leaf: leaf.reshape(stakes.shape), found)


def best_repair(
    expected_failures: Numbers,
    failure_cost: Numbers,
    replacement_cost: Numbers | None = None,
    exponent: Numbers | None = None,
    *,
    cost: Cost | None = None,
) -> Repair:
    """The repair with the least expected loss. Arguments broadcast, and the result is differentiable in all of them.

    Args:
        expected_failures: Until the planned replacement, after a minimal repair.
        failure_cost: The cost of one failure.
        replacement_cost: The cost of a repair that stops all further failures.
        exponent: A repair that cuts failures by the share ρ costs `replacement_cost` times ρ to this power.
        cost: In place of those two, any JAX function of a scalar ρ in [0, 1].

    Returns:
        The repair.
    """
    failures = checked_amount("expected_failures", expected_failures)
    failure_cost = checked_amount("failure_cost", failure_cost)
    if (cost is None) != (replacement_cost is not None) or (cost is None) != (exponent is not None):
        raise InputError("give replacement_cost and exponent, or else a cost function")
    if cost is not None:
        reduction, loss, saving, tie = _numerical(failures, failure_cost, cost)
        return Repair(reduction, loss, saving, tie, failures, failure_cost, None, None, cost)
    replacement_cost = checked_amount("replacement_cost", replacement_cost)
    exponent = checked_amount("exponent", exponent)
    if not is_traced(exponent) and np.any(exponent == 0):
        raise InputError("exponent must be positive")
    inputs = (failures, failure_cost, replacement_cost, exponent)
    reduction, loss, saving, tie = _closed_form(*inputs)
    return Repair(reduction, loss, saving, tie, *inputs)


class Decision(Repair):
    """A `Repair` that knows the posterior behind it."""

    belief: Belief = eqx.field(kw_only=True)
    labels: Labels = eqx.field(kw_only=True, static=True)
    now: Input = eqx.field(kw_only=True)
    replacement: Input = eqx.field(kw_only=True)

    def _risk(self) -> tuple[Batch, Batch]:
        inputs = (self.now, self.replacement, self.failure_cost, self.replacement_cost, self.exponent, self.reduction)
        return _risk(self.belief, *inputs)

    def chance_other_better(self) -> Batch:
        """The probability that, were c and b known, a minimal repair or a full replacement would beat this choice.

        Returns:
            That probability.
        """
        return self._risk()[0]

    def value_of_information(self) -> Batch:
        """The expected value of perfect information: the most that knowing c and b would be worth.

        Returns:
            That value.
        """
        return library_of(self.loss).maximum(self.loss - self._risk()[1], 0.0)

    def to_frame(self, risk: bool = False) -> pl.DataFrame:
        """The decisions as a table.

        Args:
            risk: Whether to add `chance_other_better` and `value_of_information`.

        Returns:
            A row for each unit, the greatest saving first.
        """
        columns = {name: getattr(self, name) for name in ("now", "expected_failures", "reduction", "loss", "saving")}
        if risk:
            columns["chance_other_better"] = self.chance_other_better()
            columns["value_of_information"] = self.value_of_information()
        columns = {name: np.broadcast_to(values, np.shape(self.loss)).reshape(-1) for name, values in columns.items()}
        units = self.labels.units
        names = [None] * np.size(self.loss) if units is None else np.broadcast_to(units, np.shape(self.loss)).ravel()
        table = pl.DataFrame({"group": pl.Series(names, dtype=pl.String)} | columns)
        return table.sort("saving", descending=True, maintain_order=True)


@precise
def _risk(
    belief: Belief, now: Batch, due: Batch, failure_cost: Batch, price: Batch, exponent: Batch, reduction: Batch
) -> tuple:
    """The chance that ρ = 0 or ρ = 1 beats this `reduction`; and the expected loss with perfect information."""

    def one(
        belief: Belief, now: Scalar, due: Scalar, failure_cost: Scalar, price: Scalar, k: Scalar, rho: Scalar
    ) -> tuple:
        trivial = (due <= now) | (failure_cost == 0) | (price == 0)
        weights, log_scales = belief.mixture(now, jnp.where(due > now, due, now + 1))
        # Given b, the stake over the price of replacing is Gamma(n) times exp(log_scales).
        log_scales += jnp.log(jnp.where(trivial, 1.0, failure_cost) / jnp.where(trivial, 1.0, price))
        n = belief.count

        def below(limit: Scalar, order: Scalar | float = 0.0) -> Scalar:
            """E[(ratio / limit)**order; ratio < limit]."""
            log_x = jnp.clip(jnp.log(limit) - log_scales, -80.0, 80.0)
            log_moment = special.gammaln(n + order) - special.gammaln(n) - order * log_x
            return weights @ jnp.exp(log_moment + safe_log(special.gammainc(n + order, jnp.exp(log_x))))

        some, part = rho > 0, rho < 1
        minimal_wins = below(jnp.where(some, rho, 1.0) ** (k - 1))
        replacing_wins = 1 - below((1 - _power(jnp.where(part, rho, 0.0), k)) / (1 - jnp.where(part, rho, 0.0)))
        limit, order = jnp.maximum(k, 1.0), k / jnp.where(k > 1, k - 1, 1.0)
        informed = 1 - below(limit) + limit * below(limit, 1.0) - (limit - 1) * below(limit, order)
        other_wins = some * minimal_wins + part * replacing_wins
        return jnp.where(trivial, 0.0, other_wins), jnp.where(trivial, 0.0, price * informed)

    return each(one, belief, now, due, failure_cost, price, exponent, reduction, chunk=64)

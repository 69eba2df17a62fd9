"""The chance that a unit without a claim has one in the time to come."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data.table import evolve
from ...kernels.convolution import Grid, convolve
from ..base.forecasting import Coming, Forecasting, Times, Waiting
from .likelihood import Patterns, after, masses, rounded_chances, survival

if TYPE_CHECKING:
    from .model import Warranty  # noqa: F401


class ClaimForecasting(Forecasting["Warranty"]):
    counts_claims = True

    def kinds(self) -> tuple[str, ...]:
        return self.model.failure_modes().names() if self.model.describe().reads_causes else ()

    def grid(self) -> Grid:
        return self.model.grid

    def claims_by(self, patterns: Patterns) -> Float[Array, "2 patterns cells"]:
        model, grid = self.model, self.model.grid
        sold = after(model.reporting_delay, masses(model, grid, patterns, (-1,)), grid)
        return jnp.cumsum(jnp.stack([sold, after(model.sales_lag, sold, grid)]), axis=-1)[:, :, 0]

    def claim_chances(self, units: Waiting, times: Times, coming: Coming) -> Float[Array, "rows series times"]:
        model, grid = evolve(self.model, cover=coming.cover), coming.grid
        causes = (-1, *range(len(self.kinds()) * coming.by_kind))
        sold = masses(model, grid, jnp.asarray(units.patterns), causes)
        failing = jnp.stack([sold, after(model.sales_lag, sold, grid)])
        reported = jnp.cumsum(after(model.reporting_delay, failing, grid), axis=-1)

        table = units.before_sale * len(units.patterns) + units.pattern
        row, now = (table[:, None] * len(causes) + np.arange(len(causes)))[..., None], units.age[:, None, None]
        flat, ahead = reported.reshape(-1, grid.size), jnp.maximum(times - units.wait[:, None, None], 0.0)
        so_far = grid.read(flat, row, now)
        chances, silent = grid.read(flat, row, now + ahead) - so_far, 1 - so_far[:, :1]
        if coming.split:
            chances = jnp.concatenate([chances, self._failed_already(failing[:, :, 0], table, units, times, grid)], 1)
        if model.registers:
            share = (model.registered * units.unregistered)[:, None, None]
            unsold = self._sold_later(reported[0], units, times, grid)
            chances = (1 - share) * chances + share * jnp.pad(unsold, ((0, 0), (0, int(coming.split)), (0, 0)))
            silent = (1 - share) * silent + share * survival(model.sales_lag, now)
        return jnp.clip(chances / jnp.maximum(silent, jnp.finfo(silent.dtype).tiny), 0.0, 1.0)

    def _failed_already(
        self, failing: Float[Array, "2 patterns cells"], table: Array, units: Waiting, times: Times, grid: Grid
    ) -> Float[Array, "rows 1 times"]:
        """P(the failure is past, and its report comes within each of the times)."""
        if (delay := self.model.reporting_delay) is None:
            return jnp.zeros((len(table), 1, len(times)))
        since = (np.arange(grid.size) + 0.5) * grid.step
        arriving = survival(delay, since) - survival(delay, since + times[:, None])
        found = convolve(failing.reshape(-1, 1, grid.size), arriving).reshape(-1, grid.size)
        return grid.read(found, table[:, None] * len(times) + np.arange(len(times)), units.age[:, None])[:, None]

    def _sold_later(
        self, reported: Float[Array, "patterns causes cells"], units: Waiting, times: Times, grid: Grid
    ) -> Float[Array, "rows causes times"]:
        """P(the sale is still to come, and its claim comes within each of the times)."""
        assert self.model.sales_lag is not None
        patterns, causes, _ = reported.shape
        left = times[:, None] + (grid.offset - np.arange(grid.size)) * grid.step
        claims = grid.read(reported.reshape(-1, grid.size), jnp.arange(patterns * causes)[:, None, None], left)
        found = convolve(rounded_chances(self.model.sales_lag, grid)[::-1], claims.at[..., 0].set(0.0))[..., ::-1]
        row = units.pattern[:, None, None] * causes * len(times) + np.arange(causes * len(times)).reshape(causes, -1)
        return grid.read(found.reshape(-1, grid.size), row, units.age[:, None, None])

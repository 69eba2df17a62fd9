"""Fitting an under-reporting model: its EM algorithm, its starts and its spikes."""

from typing import TYPE_CHECKING, Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ...arrays import Scalar
from ...data.kinds import START
from ...data.table import Layout, evolve
from ...kernels.logspace import log_one_minus_exp
from ...laws.lives import Lives
from ...solvers.newton import newton_step, value_gradient_hessian
from ...solvers.space import Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.maxima import MixtureMaxima
from ..base.sample import Summable

if TYPE_CHECKING:
    from .under_reporting import UnderReporting  # noqa: F401


class ReportingEM(EMAlgorithm["UnderReporting"]):
    def role(self, space: Space, layout: Layout) -> Literal["on request"] | None:
        return None if START in layout.kinds else "on request"

    def e_step(self, block: Lives, space: Space) -> tuple[Scalar, tuple]:
        model = self.model
        reported, silent, working = model._expected_parts(block)
        part, values = space.part("lifetime"), model.lifetime.values()

        def expected_loglik(x: Array) -> Scalar:
            logs = (
                evolve(model, lifetime=model.lifetime.with_values(part.decode(x, values)))
                ._by_cause()[0]
                .log_rows(block)
            )
            dead = log_one_minus_exp(jnp.where(silent > 0, -logs, 1.0))
            return jnp.sum((reported + working) * logs + silent * dead)

        slopes = value_gradient_hessian(expected_loglik, part.encode(values))[1:] if part.size else None
        return model.block_loglik(block), (reported.sum(axis=1), silent.sum(axis=1), working.sum(axis=1), slopes)

    def m_step(self, statistics: tuple, space: Space) -> Values:
        reported, silent, working, slopes = statistics
        values, part = self.model.lifetime.values(), space.part("lifetime")
        if part.size:
            values = part.decode(part.encode(values) + newton_step(slopes[0], -slopes[1], jnp.asarray(0.3))[0], values)
        failed = reported + silent
        reporting = reported / failed if space["reporting"].shape else reported.sum() / failed.sum()
        return space.lift("lifetime", values) | {"reporting": reporting, "share": failed + working}


class ReportingMaxima(MixtureMaxima["UnderReporting"]):
    @property
    def several(self) -> bool:  # type: ignore[override]
        return self.model.several

    def default_starts(self) -> int:
        return 8 if self.model.several else self.model.lifetime.maxima().default_starts()

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.several & super().runaway(space)

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        def reports(lives: Lives) -> tuple[Array, Array]:
            return self.model._expected_parts(lives)[0].sum(axis=1), self.model.tally(lives).sums["named"]

        owned, named = sample.total(reports)
        return self.model.lifetime.closed_in(jnp.where(named >= 2, jnp.inf, owned), space.part("lifetime"))

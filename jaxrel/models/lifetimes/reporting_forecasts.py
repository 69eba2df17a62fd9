"""The reports and the silent failures to expect among parts with no report so far."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Lifetimes
from ...data.lifetimes import LifeRows
from ...data.table import Layout
from ...kernels.logspace import safe_log
from ...laws.law import Law
from ..base.forecasting import Columns, Forecasting, refuse_pm_times
from ..base.narration import Curve
from ..base.precision import precise
from ..base.sample import Age

if TYPE_CHECKING:
    from .under_reporting import UnderReporting  # noqa: F401


class Forecast(NamedTuple):
    """Expected failures among the parts with no report so far; one entry per cause if there are several."""

    reported: Float[Array, "*causes"]
    total: Float[Array, "*causes"]


class ReportForecasting(Forecasting["UnderReporting"]):
    hides_failures = True

    def kinds(self) -> tuple[str, ...]:
        return *(
            [f"cause {n}" for n in range(self.model.causes or 1)] if self.model.several else ["reported"]
        ), "silent"

    def _still_working(self, age: Scalar) -> tuple[Law, Float[Array, "causes 1"], Array, Array]:
        """The laws; the chance that a part with no report works and has each cause; H(age); reporting."""
        law, share, reporting = self.model._by_cause()
        cum_hazard = law.cumulative_hazard_by(age[None])
        return (
            law,
            jnp.exp(
                safe_log(share)
                - cum_hazard
                - self.model._log_silence(Age.where(age > 0, age[None])._replace(t=age[None]))
            ),
            cum_hazard,
            reporting,
        )

    def cumulative_incidence(self, age: Scalar, ahead: Float[Array, "times"]) -> Float[Array, "kinds times"]:
        law, working, cum_hazard, reporting = self._still_working(age)
        failing = working * -jnp.expm1(cum_hazard - law.cumulative_hazard_by(age + ahead))
        return jnp.concatenate([failing * reporting, jnp.sum(failing * (1 - reporting), axis=0, keepdims=True)])

    def failure_probability(
        self, age: Scalar, ahead: Float[Array, "times"], log_factor: Scalar
    ) -> Float[Array, "times"]:
        return self.cumulative_incidence(age, ahead)[:-1].sum(axis=0)

    def sample_failure(
        self, key: Array, age: Scalar, log_factor: Scalar | None = None
    ) -> tuple[Scalar, Int[Array, ""]]:
        (law, working, cum_hazard, reporting), uniform = self._still_working(age), jax.random.uniform(key, (3,))
        cause = jnp.sum(jnp.cumsum(working) <= uniform[0]).astype(jnp.int32)  # past the last, it has already failed
        life = jnp.append(law.inverse_cumulative_hazard(cum_hazard - jnp.log1p(-uniform[1])), jnp.inf)[cause]
        return life, jnp.where(uniform[2] < jnp.append(reporting, 0.0)[cause], cause, len(working))

    def predict(self, data: Lifetimes, horizon: Amount, pm_times: Numbers) -> Columns:
        model = self.model
        refuse_pm_times(model, pm_times)
        counts = (data.counts * ~data.failed, model.silent_failures(data), *model.forecast(data, horizon))
        names = ("unreported_parts", "silent_failures", "expected_reports", "expected_failures")
        return {name: np.sum(each) for name, each in zip(names, counts, strict=True)}

    def reported_by(self, age: Numbers) -> Curve:
        model = self.model
        shares = model.reporting * model.lifetime.cdf(np.asarray(age)[..., None])
        return np.sum(shares * (model.share if model.several else 1.0), axis=-1)


@precise
def expected_failures(model: "UnderReporting", rows: LifeRows, horizon: Scalar) -> tuple[Array, Forecast]:
    model = model.completed()
    lives = model.prepare(rows, Layout(len(rows.time)))
    law, _, reporting = model._by_cause()
    _, silent, working = model._expected_parts(lives)
    ahead = law.cumulative_hazard_by(lives.time.t + horizon) - law.cumulative_hazard_by(lives.time.t)
    total = jnp.sum(jnp.where(working > 0, working * -jnp.expm1(-ahead), 0.0), axis=1)
    results = silent.sum(axis=1), Forecast(total * reporting[:, 0], total)
    return results if model.several else jax.tree.map(lambda each: each[0], results)

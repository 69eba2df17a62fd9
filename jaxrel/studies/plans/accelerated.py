"""The stresses of an accelerated test, and their shares, that give the least variance at the conditions of use
(Meeker and Escobar, "Statistical Methods for Reliability Data")."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ...data.table import evolve
from ...errors import InputError
from ...inference.quadrature import Watch, information_of_lives
from ...laws.law import Law, Stretched
from ...models.base.model import Model
from ...models.base.plans import LifePlan
from ...models.base.precision import precise
from ...models.wrappers.regression import Regression, regression_in
from ...models.wrappers.stated import anchored
from .precision import Planner, failing_share
from .results import Stress

GRID, NARROWINGS = 32, 4
MIDDLE_SHARE = 0.2  # of a compromise plan
Stresses = Float[np.ndarray, "stresses"]


def at_use(
    given: Model, use: Mapping[str, Any] | None, harshest: Mapping[str, float] | None
) -> tuple[Regression, str, Stresses]:
    """The model with its base at the conditions of use; the column of the stress; and its mildest and harshest."""
    if (model := regression_in(given)) is None or model is not given or model.network is not None:
        raise InputError("use and harshest are for a Regression of a lifetime law, with its coefficient given")
    if not (isinstance(use, Mapping) and isinstance(harshest, Mapping) and len(harshest) == 1):
        raise InputError(
            'an accelerated test needs its one stress in use and at the harshest: use={"celsius": 50}, '
            'harshest={"celsius": 120} (--use, --harshest)'
        )
    model.require_filled()
    model = anchored(model, use)
    design, ((name, high),) = model._design, model._design.spelled(harshest).items()
    if len(design.entries) != 1:
        raise InputError(f"a test plan is for one stress with one coefficient, not for {', '.join(model.term_names)}")
    model = model.holding(coefficient=np.reshape(model.coefficient, -1))
    span = np.array([design.number(name, design.spelled(use)[name]), design.number(name, high)], float)
    offsets = model._offsets({name: span})
    if not model._effect.sparing * np.diff(model._predictor(offsets))[0] < 0:
        raise InputError(f"by this model's coefficient, life is no shorter at {name} = {span[1]:g} than in use")
    return evolve(model, steps=(0.5 / abs(float(offsets[1, 0])),)), name, span


@precise
def _informations(model: Regression, offsets: Float[Array, "stresses covariates"], until: Array) -> Array:
    """Of one part at each stress. It has that of the base and of its one factor, and the coefficient moves that."""

    def one(own: Float[Array, "covariates"]) -> Array:
        predictor, on_time = model._predictor(own), model.effect == "time"
        if on_time:
            plain = evolve(object.__new__(Stretched), law=model.base, factor=jnp.exp(predictor))
        else:
            plain = Law.scale_hazard(model.base, predictor)  # type: ignore[arg-type, assignment]
        found = information_of_lives(plain, Watch(until[None], None, None), jnp.ones(1))
        slopes = jnp.ones(len(found)).at[-1].set(own[0] * (jnp.exp(predictor) if on_time else 1.0))
        return found * jnp.outer(slopes, slopes)

    return jax.lax.map(one, offsets)


class Allocation(NamedTuple):
    stresses: Stresses
    shares: Stresses
    information: Float[np.ndarray, "entries entries"]


@dataclass(frozen=True)
class AcceleratedPlanner(Planner):
    """The harshest stress is always used. A third level lies halfway, on the scale of the coefficient."""

    truth: Regression
    column: str
    span: tuple[float, float]
    levels: int

    def _offsets(self, stresses: np.ndarray) -> np.ndarray:
        return np.asarray(self.truth._offsets({self.column: stresses}))

    def _halfway(self, low: Stresses) -> Stresses:
        fine = np.linspace(*self.span, 4097)
        reach = np.abs(self._offsets(fine)[:, 0])
        return np.interp((np.abs(self._offsets(low)[:, 0]) + reach[-1]) / 2, reach, fine)

    def _variances(self, information: Float[np.ndarray, "... entries entries"]) -> Float[np.ndarray, "..."]:
        jacobian, slopes = self._slopes
        own, slopes = jacobian.T @ np.nan_to_num(information) @ jacobian, np.nan_to_num(slopes) @ jacobian
        size = np.sqrt(np.maximum(np.einsum("...ii->...i", own), 1e-300))
        scaled = own / size[..., None] / size[..., None, :] + 1e-12 * np.eye(len(slopes))
        return np.sum(np.linalg.solve(scaled, (slopes / size)[..., None])[..., 0] * slopes / size, axis=-1)

    @functools.cached_property
    def _known(self) -> dict[float | None, Allocation]:
        return {}

    def _best(self, until: float | None) -> Allocation:
        """On a grid of mild stresses and of their shares, which closes in on its best point."""
        if until in self._known:
            return self._known[until]
        spare = 1 - MIDDLE_SHARE * (self.levels == 3)
        ranges = np.array([(self.span[0], self.span[1] + (self.span[0] - self.span[1]) / GRID), (-3.0, 3.0)])
        for _ in range(NARROWINGS):
            low, logits = grids = np.linspace(ranges[:, 0], ranges[:, 1], GRID).T
            stresses = np.array([low, *[self._halfway(low)] * (self.levels == 3), np.full(GRID, self.span[1])])
            shares = np.array(
                [
                    spare * special.expit(logits),
                    *[np.full(GRID, MIDDLE_SHARE)] * (self.levels == 3),
                    spare * special.expit(-logits),
                ]
            )
            each = _informations(self.truth, self._offsets(stresses.reshape(-1)), np.array(until or np.inf))
            total = np.einsum("lsij,lp->spij", np.reshape(each, (*stresses.shape, *each.shape[1:])), shares)
            with np.errstate(all="ignore"):
                best = np.unravel_index(np.argmin(np.nan_to_num(self._variances(total), nan=np.inf)), (GRID, GRID))
            ranges = np.array(
                [grid[[max(n - 2, 0), min(n + 2, GRID - 1)]] for grid, n in zip(grids, best, strict=True)]
            )
        self._known[until] = Allocation(stresses[:, best[0]], shares[:, best[1]], total[best])
        return self._known[until]

    def information(self, until: float | None) -> Float[np.ndarray, "entries entries"]:
        return self._best(until).information

    def stresses(self, parts: int, until: float | None) -> tuple[Stress, ...]:
        stresses, shares, _ = self._best(until)
        counts = np.diff(np.round(parts * np.cumsum(shares)), prepend=0).astype(int)
        return tuple(
            Stress(
                self.column, value, share, count, count * failing_share(self.truth.at(**{self.column: value}), until)
            )
            for value, share, count in zip(stresses.tolist(), shares.tolist(), counts.tolist(), strict=True)
        )

    def expected_failures(self, parts: int, until: float | None) -> float:
        return sum(each.expected_failures for each in self.stresses(parts, until))

    def design(self, parts: int, until: float | None) -> LifePlan:
        levels = self.stresses(parts, until)
        stresses = np.repeat([each.value for each in levels], [each.parts for each in levels])
        return LifePlan.of(parts, until)._replace(covariates=self._offsets(stresses))

    def assumptions(self) -> list[str]:
        unchecked = " Two levels cannot check that relation; levels=3 (--levels 3) can, at some cost in precision."
        return [
            f"That is at {self.column} = {self.span[0]:g}, and {self.truth.term_names[0]} has the coefficient "
            f"{float(self.truth.coefficient[0]):.6g} up to {self.span[1]:g}.{unchecked * (self.levels == 2)}"
        ]

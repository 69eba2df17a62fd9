"""Weibull modes whose every failure names one of them. The likelihood is then a product with a factor for each."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data import Data, Lifetimes
from ...data.table import evolve
from ...laws.families import Weibull
from ...laws.weibull_sums import WeibullSums
from ...solvers.driver import CONVERGED, RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ...solvers.power_sums import PowerSums
from ..base.accelerators import Bounds, Separable
from ..base.model import Model

if TYPE_CHECKING:
    from .competing_modes import CompetingModes  # noqa: F401

FEWEST = 2  # failures that name a mode alone, without which it is left out


def _side_by_side(blocks: Float[np.ndarray, "lanes modes 2 2"]) -> Float[np.ndarray, "lanes free free"]:
    """In the order of the parameters: all shapes, and then all scales."""
    lanes, modes = blocks.shape[:2]
    return np.einsum("lmab,mn->lambn", blocks, np.eye(modes)).reshape(lanes, 2 * modes, 2 * modes)


class ModeSums(NamedTuple):
    each: list[PowerSums]
    kept: Bool[np.ndarray, "groups modes"]

    def derivatives(self, groups: Int[np.ndarray, "lanes"], x: Float[np.ndarray, "lanes free"]) -> tuple:
        """As those of `PowerSums`. A mode that is left out adds nothing."""
        x = x.reshape(len(x), 2, -1)
        found = (sums.derivatives(groups, x[..., n]) for n, sums in enumerate(self.each))
        loglik, gradient, hessian = (np.stack(each, axis=1) for each in zip(*found, strict=True))
        absent = ~self.kept[groups]
        loglik[absent], gradient[absent], hessian[absent] = 0.0, 0.0, 0.0
        return loglik.sum(axis=1), gradient.transpose(0, 2, 1).reshape(len(x), -1), _side_by_side(hessian)


class RecordedModes(Separable["CompetingModes"]):
    def applies(self, data: Data) -> bool:
        model = self.model
        if type(model.lifetime) is not Weibull or not isinstance(data, Lifetimes) or data.cause is None:
            return False
        named = (data.cause >= 0) & (data.cause < (model.causes or 0)) & (data.time > 0)
        return super().applies(data) and bool(np.all(named | ~data.failed)) and not data.intervals.any()

    def factors(self, data: Lifetimes) -> Iterator[tuple[Model, Lifetimes]]:
        for mode in range(self.model.causes or 0):
            yield Weibull(), evolve(data, failed=data.failed & (data.cause == mode), cause=None)

    def sums(self, data: Lifetimes, bounds: Bounds) -> ModeSums:  # type: ignore[override]
        kept = np.isfinite(self.solve(data, bounds)["values"][:, : self.model.causes])
        return ModeSums([WeibullSums(law).sums(own, bounds) for law, own in self.factors(data)], kept)

    def solve(self, data: Lifetimes, bounds: Bounds) -> dict[str, np.ndarray]:
        fits = [law.closed_form().solve(own, bounds) for law, own in self.factors(data)]
        each = {name: np.stack([fit[name] for fit in fits], axis=1) for name in fits[0]}
        kept = (each["failures"] >= FEWEST) & (each["status"] != UNBOUNDED)
        unsolved = (kept & (each["status"] != CONVERGED)).any(axis=1)
        status = np.select([unsolved, kept.any(axis=1)], [RUNNING, CONVERGED], TOO_LITTLE_DATA).astype(np.int8)
        return {
            "values": np.where(kept[..., None], each["values"], np.nan).transpose(0, 2, 1).reshape(len(kept), -1),
            "loglik": np.where(status == CONVERGED, np.where(kept, each["loglik"], 0.0).sum(axis=1), np.nan),
            "status": status,
            "steps": each["steps"].max(axis=1),
            "failures": each["failures"].sum(axis=1),
            "observations": each["observations"][:, 0],
            "information": _side_by_side(np.where(kept[..., None, None], each["information"], np.eye(2))),
        }

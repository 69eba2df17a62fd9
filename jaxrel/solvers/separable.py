"""`Space` on the host, for the usual case in which each free parameter has one coordinate. It compiles nothing."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .space import Domain, Space

Points = Float[np.ndarray, "lanes free"]


def _share(z: Points) -> tuple[Points, Points, Points]:
    """z² / (z² + (1 - z)²) of the folded coordinate, with two derivatives."""
    z = z - 2 * np.round(z / 2)
    sign, z = np.copysign(1, z), np.abs(z)
    total = z * z + (1 - z) ** 2
    return z * z / total, sign * 2 * z * (1 - z) / total**2, 2 * (1 - 2 * z) * (2 - total) / total**3


class Separable(NamedTuple):
    entries: Int[np.ndarray, "free"]  # of the flat parameters
    domains: np.ndarray
    units: Float[np.ndarray, "free"]

    def _choose(self, *options: Points | float) -> Points:
        """By domain: positive, real, probability, non-negative, at most one."""
        kinds = (Domain.POSITIVE, Domain.REAL, Domain.PROBABILITY, Domain.NON_NEGATIVE, Domain.AT_MOST_ONE)
        return np.select([self.domains == kind.value for kind in kinds], options)

    def positions(self, x: Points) -> tuple[Points, Points, Points]:
        """Each parameter on the scale that profiles use, with two derivatives in its coordinate."""
        share, slope, bend = _share(x)
        return (
            self._choose(x, x * self.units, share, share, 1 - share),
            self._choose(1.0, self.units, slope, slope, -slope),
            self._choose(0.0, 0.0, bend, bend, -bend),
        )

    @np.errstate(all="ignore")
    def chart(
        self, values: Float[np.ndarray, "lanes entries"]
    ) -> tuple[Points, Bool[np.ndarray, "lanes free"], Points]:
        """The coordinates, which of them can move, and each parameter's slope in its own."""
        own = values[:, self.entries]
        part, rest = np.sqrt([self._choose(1.0, 1.0, own, own, 1 - own), self._choose(1.0, 1.0, 1 - own, 1.0, 1.0)])
        z = part / (part + rest)
        x, (share, slope, _) = self._choose(np.log(own), own / self.units, z, z, z), _share(z)
        movable = np.isfinite(x) & (z > 0) & (z < 1)
        slopes = self._choose(own, self.units, slope, slope / (1 - share) ** 2, -slope / (1 - share) ** 2)
        return np.where(np.isfinite(x), x, 0.5), movable, np.where(movable, slopes, 0.0)


@functools.lru_cache(maxsize=256)
def separable(space: Space) -> Separable | None:
    linked = any(slot.domain is Domain.SIMPLEX or slot.derived or slot.vanishes for slot in space.slots)
    if space.logit or not space.size or linked:
        return None
    free = space.estimated
    units = np.concatenate([slot.units or np.ones(len(slot.free)) for slot in space.slots])
    return Separable(np.flatnonzero(free), space.each_entry(lambda slot: slot.domain.value)[free], units[free])

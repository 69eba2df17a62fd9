"""How to find the right maximum of a likelihood that has several, or spikes, or labels that can switch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...data import Data
from ...data.groups import Groups
from ...solvers.space import Space, Values
from .capability import Capability, M
from .sample import Summable, Tally


class Maxima(Capability[M]):
    """As it stands: one start is enough, and the maximum that it reaches is reported as it is."""

    drift_fails: bool = True  # a parameter that runs to 0 or infinity makes the fit `unbounded`
    regular: bool = True  # with enough failures, Wald bounds hold
    has_second_start: bool = False
    sprints: bool = False  # a few steps of EM show which starts are worth finishing
    creeps: bool = False  # steps are costly, and the last digits take most of them
    ridge_tol: float = 0.0  # enough for a bootstrap's ratio, where a smaller model's data leave a ridge to crawl along
    leaves_out: bool = False  # whether it has `left_out`

    def default_starts(self) -> int:
        """Returns the number of starting points to try."""
        return 1

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        """Returns a start, from `tally` and `space`, for a maximum that scattered starts tend to miss."""
        return None

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values | None:
        """Returns a further start in `space` for this `tally`, placed by `uniform` from (0, 1). Without one, further
        starts lie around the first."""
        return None

    def search(self, data: Data, groups: Groups) -> tuple[M, Values, Values] | None:
        """For parameters that no gradient finds in `data`, returns the settled model, with given and starting values
        for each of the `groups`."""
        return None

    def runaway(self, space: Space) -> Bool[Array, ""]:
        """Returns a cheap sign that a solver is heading up a spike in this `space`."""
        return jnp.array(False)

    def can_spike(self, space: Space) -> bool:
        """Returns whether solutions in this `space` must pass `is_spike`."""
        return False

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        """Returns whether this solution in `space` rests on a chance cluster in the `sample`."""
        raise NotImplementedError

    def canonical(self, tally: Tally, space: Space) -> M:
        """Returns the same law as it is reported for data with this `tally`, moving nothing that `space` holds."""
        return self.model

    def in_order(self) -> M:
        """Returns the same law with its hidden states in the order in which fits report them."""
        return self.model

    def left_out(self, tally: Tally, space: Space) -> dict[str, Bool[Array, "..."]]:
        """Returns, by name, the entries of `space` that data with this `tally` cannot estimate, though they can the
        rest. They become NaN, and the likelihood must then do without them."""
        return {}

    def finite(self) -> M:
        """Returns the model without the infinite estimates that it foresaw from its data. A prior rules those out."""
        return self.model

    def off_zero(self) -> M:
        """Returns the model with a negligible value for each parameter that has vanished."""
        return self.model


class MixtureMaxima(Maxima[M]):
    """For hidden components, each with its own parameters of the model's `lifetime`.

    A component can close in on a few failures, where the likelihood has no bound; and their labels can switch.
    """

    model: Any  # it has a `lifetime`, whose class stands above this module
    several: bool = True

    def responsibilities(self, block: Any) -> Float[Array, "components"]:
        """Returns the expected number of the failures in a `block` that each component caused."""
        raise NotImplementedError

    def typical_lives(self) -> Float[Array, "components"]:
        """Returns the ages by which components are put in order."""
        return self.model.lifetime.expected_life()

    def can_spike(self, space: Space) -> bool:
        return self.several and bool(np.any(self.model.lifetime.can_sharpen(space.part("lifetime"))))

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.model.lifetime.closing_in(space.part("lifetime"))

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        return self.model.lifetime.closed_in(sample.total(self.responsibilities), space.part("lifetime"))

    def canonical(self, tally: Tally, space: Space) -> M:
        return self.relabelled(tally.sums.get("named"), space)

    def in_order(self) -> M:
        return self.relabelled(None, self.model.skeleton().space())

    def relabelled(self, named: Float[Array, "components"] | None, space: Space) -> M:
        """Returns the model with the shortest life first. Components with failures `named` for them in the data keep
        their places, and what `space` holds is never moved."""
        if not self.several:
            return self.model
        lives, old = self.typical_lives(), self.model.values()
        named = jnp.zeros(len(lives), bool) if named is None else named > 0
        order = jnp.lexsort((jnp.where(named, 0.0, lives), named))[jnp.argsort(jnp.argsort(named))]
        new = {name: value[order] if value.ndim else value for name, value in old.items()}
        if "transition" in new:
            new["transition"] = new["transition"][:, order]
        held = [slot for slot in space.slots if not slot.derived and not all(slot.free)]
        allowed = jnp.all(jnp.array([jnp.all(slot.mask | (old[slot.name] == new[slot.name])) for slot in held], bool))
        return self.model.with_values({name: jnp.where(allowed, new[name], old[name]) for name in old})

"""What frailty and plans by unit ask of a model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...data.table import Layout
from ...errors import InputError
from .capability import Capability

if TYPE_CHECKING:
    from .model import Model

M = TypeVar("M", bound="Model", covariant=True)


class ConditionalTerms(NamedTuple):
    """A block's likelihood in entries, as a function of a factor on each unit's rate of failures.

    An entry is a row, or any run of a unit's rows.
    """

    opens: Bool[Array, "entries"]  # a unit begins here
    failures: Float[Array, "entries"]
    weight: Float[Array, "entries"] | None  # of the unit
    # From each entry's log factor to its log-likelihood given the past, and the failures expected in it.
    terms: Callable[[Float[Array, "entries"]], tuple[Float[Array, "entries"], Float[Array, "entries"]]] | None
    plain: bool  # whether nothing is hidden, so that the factor simply multiplies every rate
    rest: Scalar | float = 0.0  # of the weighted log-likelihood, on which the factor has no bearing
    # In place of `terms`, where that is quicker and entries need not be rows: the log-likelihoods at many factors.
    at_nodes: Callable[[Float[Array, "entries nodes"]], Float[Array, "entries nodes"]] | None = None


class Factors(NamedTuple):
    """What is known of each unit's own factor on its rate: a law on nodes that are even steps of a smooth scale."""

    failures: Float[np.ndarray, "units"]
    log_factor: Float[np.ndarray, "units nodes"]
    log_chance: Float[np.ndarray, "units nodes"]

    def moment(self, power: int) -> Float[np.ndarray, "units"]:
        return np.exp(self.log_chance + power * self.log_factor).sum(axis=-1)


class Heterogeneity(Capability[M]):
    """Units that differ, by a factor on their rate of failures or in their covariates."""

    takes_frailty: bool = False  # whether it has `conditional_terms`, and the model's `draw` heeds a plan's `factor`
    hides_state: bool = False  # whether those terms need a filter

    def check_effect(self, effect: str) -> None:
        """Refuse covariates with this `effect`, if it has no meaning here."""
        if effect == "hazard" and not self.takes_frailty:
            raise InputError(f'{self.model.name} has no one hazard for covariates to multiply; use effect="time"')

    def conditional_terms(self, rows: Any, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        """Returns the likelihood of `rows` in this `layout`, entry by entry. With `by_row`, each row is an entry."""
        raise NotImplementedError

    def frailty(self) -> "Model | None":
        """Returns the same model with its frailty outermost, or None if it has none."""
        return None

    def factors(self, data: Any) -> Factors:
        """Returns what `data` tell of the factor of each unit, or of each batch in the order of their codes."""
        raise InputError(f"{self.model.name} has no factors; fit Frailty(model) (--frailty)")

    def unit_models(self, data: Any) -> "Model":
        """Returns each unit's own model, given `data`: every parameter has a leading axis of units."""
        model = self.model
        shapes = model.skeleton().space()
        return model.with_values(
            {n: np.broadcast_to(v, (data.size, *shapes[n].shape)) for n, v in model.values().items()}
        )

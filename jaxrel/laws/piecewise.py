"""Hazards that change shape (Kim and Yoon, "PWF-GPH method for the statistical analysis of failure time data")."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import Amount, Given, Scalar
from ..data import Data, Lifetimes
from ..data.groups import Groups
from ..data.table import evolve, numpy_unless_traced
from ..errors import LIMITS, InputError, check_count, check_level, check_limit
from ..models.base.maxima import Maxima
from ..models.base.narration import Proposal
from ..models.base.parameters import Argument, Value, as_parameter, parameter
from ..models.base.sample import Age, Tally
from ..solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ..solvers.space import Slot, Space, Values
from .change_points import Pieces, Search, regress
from .distribution import Result, integrate_survival
from .families import Weibull
from .law import Law, Lives

MOST_CHOSEN = 5
FOR_THE_SEARCH = 6.0  # about what looking for a change point gains by chance, in twice the log-likelihood


class PiecewiseWeibull(Law):
    """Between change points the hazard is Weibull in the time since the last one: the clock restarts in each piece.

    In a fit by group, a group with fewer pieces than another has infinite change points and NaN parameters for the
    rest.

    Args:
        pieces: How many. `fit` chooses, if nothing shows it.
        change_points: Rising ages. `fit` finds those that are not given among the failure times.
        shape: One for each piece.
        scale: One for each piece.
        min_failures: The distinct failure times that a search leaves in each piece.
    """

    name: ClassVar[str] = "piecewise-weibull"
    usual_forms: ClassVar[tuple[str, ...]] = ()

    pieces: int | None = eqx.field(static=True, default=None)
    change_points: Value = parameter()
    shape: Value = parameter()
    scale: Value = parameter()
    min_failures: int = eqx.field(static=True, default=5, repr=False)

    def __init__(
        self,
        pieces: int | None = None,
        change_points: Given = None,
        shape: Given = None,
        scale: Given = None,
        min_failures: int = 5,
    ) -> None:
        self.change_points, self.shape, self.scale = map(as_parameter, (change_points, shape, scale))
        if isinstance(self.change_points, tuple):
            raise InputError("give all the change_points, or none")
        if self.change_points is not None:
            xp = numpy_unless_traced(self.change_points)
            self.change_points = xp.atleast_1d(self.change_points)
            if xp is np and np.any(np.diff(self.change_points) <= 0):
                raise InputError(f"change_points must rise, but are {self.change_points.tolist()}")
            pieces = self.change_points.shape[-1] + 1 if pieces is None else pieces
        if pieces is not None:
            check_count("pieces", pieces)
            check_limit("pieces", pieces)
        check_count("min_failures", min_failures, least=2)
        if self.change_points is None and pieces == 1:
            self.change_points = as_parameter(())
        if self.change_points is None and (shape is not None or scale is not None):
            raise InputError("a fixed shape or scale needs fixed change_points")
        self.pieces, self.min_failures = pieces, min_failures

    @classmethod
    def from_regression(cls, data: Lifetimes, level: float = 0.05, max_pieces: int | None = None) -> "PiecewiseWeibull":
        """The published fit: regression on the Nelson-Aalen plot, with a new piece wherever a partial F test at
        `level` wants a quadratic term. The points are strongly correlated, so that test splits nearly every true
        Weibull sample. Prefer `fit`.

        Args:
            data: The lives.
            level: Of the test.
            max_pieces: The most to make.

        Returns:
            The filled law.
        """
        check_level(level)
        found = regress(data, level, 5, max_pieces or LIMITS["pieces"])
        return cls(len(found.shape), found.change_points, found.shape, found.scale)

    # ---- parameters

    def shape_of(self, name: str) -> tuple[int, ...]:
        return ((self.pieces or 1) - (name == "change_points"),)

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        points, *rest = super().slots(leading)
        if self.change_points is None:  # found by `search`, not by a gradient
            points = dataclasses.replace(points, free=(False,) * len(points.free), derived=True, searched=True)
        return (points, *rest)

    def arguments(self) -> dict[str, Argument]:
        return super().arguments() | ({} if self.min_failures == 5 else {"min_failures": self.min_failures})

    def require_filled(self) -> None:
        if self.change_points is None:
            raise InputError(f"{self.name} has no change_points; give them, or let `fit` find them")
        super().require_filled()

    def stretched(self, factor: Amount) -> Self:
        return self.with_values({"change_points": self.change_points * factor, "scale": self.scale * factor})

    # ---- the law

    def _pieces(self) -> tuple[Weibull, Float[Array, "... pieces"], Float[Array, "... pieces"]]:
        points = jnp.asarray(self.change_points)
        edge = jnp.zeros((*points.shape[:-1], 1), points.dtype)
        starts, stops = jnp.concatenate([edge, points], axis=-1), jnp.concatenate([points, edge + jnp.inf], axis=-1)
        values = {name: jnp.where(starts < jnp.inf, getattr(self, name), 1.0) for name in ("shape", "scale")}
        return Weibull().with_values(values), starts, stops

    def log_anchor(self) -> Float[Array, "..."]:
        law, _, stops = self._pieces()
        return jnp.log(jnp.minimum(law.scale[..., 0], stops[..., 0]))

    def kinks(self) -> list[Float[Array, "..."]]:
        return list(jnp.unstack(jnp.asarray(self.change_points), axis=-1))

    def cumulative_hazard_at(self, age: Age) -> Result:
        law, starts, stops = self._pieces()
        t = age.t[..., None]
        return law.cumulative_hazard_where(
            Age.where(t > starts, jnp.where(t <= stops, t, stops) - starts), t > starts
        ).sum(axis=-1)

    def log_hazard(self, age: Age) -> Result:
        law, starts, stops = self._pieces()
        t = age.t[..., None]
        inside = (t > starts) & (t <= stops)
        return jnp.where(inside, law.log_hazard(law.masked(Age.where(inside, t - starts), inside)), 0.0).sum(axis=-1)

    def _hazard_at_starts(self) -> Float[Array, "... pieces"]:
        law, starts, stops = self._pieces()
        whole = law.cumulative_hazard_by(jnp.where(stops < jnp.inf, stops - starts, 0.0))
        return jnp.where(starts < jnp.inf, jnp.cumsum(whole, axis=-1) - whole, jnp.inf)

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        law, starts, _ = self._pieces()
        left = jnp.asarray(cum_hazard)[..., None] - self._hazard_at_starts()
        inside = jnp.arange(starts.shape[-1]) == jnp.sum(left > 0, axis=-1, keepdims=True) - 1
        return jnp.where(inside, starts + law.inverse_cumulative_hazard(jnp.where(inside, left, 1.0)), 0.0).sum(axis=-1)

    def expected_life(self) -> Float[Array, "..."]:
        law, starts, stops = self._pieces()
        within = integrate_survival(law, jnp.where(starts < jnp.inf, stops - starts, 1.0))
        return jnp.sum(jnp.exp(-self._hazard_at_starts()) * within, axis=-1)

    # ---- as a model

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        return {"shape": jnp.ones(self.pieces or 1), "scale": jnp.full(self.pieces or 1, jnp.exp(location + 0.5))}

    def can_sharpen(self, space: Space) -> Bool[np.ndarray, "..."]:
        return np.asarray(space["shape"].mask.any(axis=-1))

    def is_sharp(self) -> Bool[Array, "..."]:
        return jnp.any(self.shape > 2000, axis=-1)

    def tally(self, block: Lives) -> Tally:
        _, starts, stops = self._pieces()
        dead_by = block.time.t if block.upper is None else jnp.maximum(block.time.t, block.upper.t)
        touches = block.failed[:, None] & (dead_by[:, None] > starts) & (block.time.t[:, None] <= stops)
        sums, peaks = super().tally(block)
        return Tally(sums | {"in piece": touches.sum(axis=0)}, peaks)

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        starts = self._pieces()[1]
        empty = (tally.sums["in piece"] == 0) & (starts != jnp.inf) & (space["shape"].mask | space["scale"].mask)
        one_age = (tally.peaks["alive"] <= -tally.peaks["minus_dead"]) & all(space["shape"].free + space["scale"].free)
        unbounded = one_age | (tally.peaks["minus_dead"] == 0)
        return jnp.where(jnp.any(empty), TOO_LITTLE_DATA, jnp.where(unbounded, UNBOUNDED, RUNNING))

    def held_by_default(self) -> tuple[str, ...]:
        return ("change_points",)

    def maxima(self) -> Maxima:
        return ChangePointMaxima(self)

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        if isinstance(data, Lifetimes) and not data.intervals.any() and data.limit is None:
            title = "a hazard that changes course at one age"
            yield Proposal(cls(2), title, f"{cls.name} --pieces 2", ("wear",), FOR_THE_SEARCH)


class ChangePointMaxima(Maxima[PiecewiseWeibull]):
    def search(self, data: Data, groups: Groups) -> tuple[PiecewiseWeibull, Values, Values] | None:
        model = self.model
        if model.change_points is not None:
            return None
        assert isinstance(data, Lifetimes)
        if data.limit is not None:
            raise InputError("change points are not searched for among lives with a limit; give change_points=")
        found = [self._find(data, groups, group) for group in range(groups.size)]
        count = max([model.pieces or 1, *(len(each.shape) for each in found if each is not None)])
        values = {"change_points": np.full((groups.size, count - 1), np.inf)}
        values |= {name: np.ones((groups.size, count)) for name in ("shape", "scale")}
        for group, each in enumerate(found):
            for name, table in values.items():
                chosen = np.full(table.shape[1], np.nan) if each is None else getattr(each, name)
                table[group, : len(chosen)] = chosen
        return evolve(model, pieces=count), values, values  # type: ignore[return-value]

    def _find(self, data: Lifetimes, groups: Groups, group: int) -> Pieces | None:
        model = self.model
        part = data if groups.size == 1 else data.take(groups.members(np.array([group])))
        search = Search(part, model.min_failures) if part.counts.any() else None
        distinct, needed = 0 if search is None else len(search.distinct), (model.pieces or 0) * model.min_failures
        if distinct < needed and groups.size == 1:
            raise InputError(
                f"{model.pieces} pieces need {needed} distinct failure times ({model.min_failures} each), but the data "
                f"have {distinct}"
            )
        if search is None or distinct < max(needed, 1):
            return None
        if model.pieces is None and distinct < 2 * model.min_failures:
            return Pieces(np.nan, np.empty(0), np.ones(1), search.time[-1:])
        return search.chosen(MOST_CHOSEN) if model.pieces is None else search.best(model.pieces)

    def canonical(self, tally: Tally, space: Space) -> PiecewiseWeibull:
        model = self.model
        unused = model._pieces()[1] == jnp.inf
        return model.with_values(
            {name: jnp.where(unused, jnp.nan, getattr(model, name)) for name in ("shape", "scale")}
        )

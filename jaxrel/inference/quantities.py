"""What bounds are put on: a family of numbers that follow from a filled model, one for each value of an argument."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..arrays import A, Numbers, Scalar
from ..data.lifetimes import LifeRows
from ..data.table import library_of
from ..errors import InputError
from ..fitting.problem import Flat, Problem
from ..kernels.logspace import log_sum, safe_log
from ..models.base.model import Model
from ..runtime.program import map_lanes, program
from ..solvers.space import Coordinates, Domain, Space

Arguments = Float[np.ndarray, "arguments *width"]
Table = Float[np.ndarray, "groups entries"]
Function = Callable[[Model], Numbers | None]
LINKS = {Domain.POSITIVE: "log", Domain.REAL: "identity", Domain.PROBABILITY: "logit", Domain.SIMPLEX: "logit"}
LINKS |= {Domain.NON_NEGATIVE: "from zero", Domain.AT_MOST_ONE: "up to one"}
BOUNDED = ("probability", "from zero", "up to one")  # scales whose positions lie between 0 and 1
MANY_ENTRIES = 8  # past which one pass backward is quicker than one forward for each
NUDGE = 1e-6  # of a coordinate, or of its distance from a boundary


def entry_links(space: Space) -> np.ndarray:
    return space.each_entry(lambda slot: LINKS[slot.domain])


def parameter_positions(links: np.ndarray, values: A) -> A:
    xp, logged, floored, capped = library_of(values), links == "log", links == "from zero", links == "up to one"
    squeezed = xp.where(capped, 1.0, values) / xp.where(capped, 2 - values, xp.where(floored, 1 + values, 1.0))
    return xp.where(logged, xp.log(xp.where(logged, values, 1.0)), squeezed)


@dataclass(frozen=True)
class Quantity:
    """Its `position` is the number on a scale where the likelihood is nearly quadratic."""

    portable: ClassVar[bool] = True  # whether it is this package's own code
    reversible: ClassVar[bool] = False  # whether reverse mode gives its slopes, even where a part is left out

    @property
    def width(self) -> int:
        """The numbers in one argument, if it is a vector."""
        return 0

    def split(self, lane: Array) -> tuple[Array, Array]:
        """A lane's other numbers, and its argument."""
        return (lane[: -self.width], lane[-self.width :]) if self.width else (lane[:-1], lane[-1])

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        raise NotImplementedError

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        """For each argument, whether the position is a "log", a "logit", the "identity" or one of `BOUNDED`."""
        return np.full(len(arguments), "log")

    def value(self, space: Space, arguments: Arguments, position: Float[np.ndarray, "*groups arguments"]) -> np.ndarray:
        scales = self.scales(space, arguments)
        with np.errstate(over="ignore", divide="ignore"):
            share = np.clip(position, 0, 1)
            inverses = [np.exp(position), special.expit(position), share, share / (1 - share), 2 - 1 / share]
        return np.select([scales == each for each in ("log", "logit", *BOUNDED)], inverses, position)


@dataclass(frozen=True)
class Parameters(Quantity):
    """The argument is an entry of the flat parameters."""

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        return parameter_positions(entry_links(space), space.flatten(model.values()))[argument.astype(int)]

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        links = entry_links(space)[arguments.astype(int)]
        return np.where(links == "logit", "probability", links)  # which may lie on a boundary


@dataclass(frozen=True)
class Combination(Quantity):
    """The argument has a weight for each of the `entries` of the flat parameters."""

    entries: int

    @property
    def width(self) -> int:
        return self.entries

    def position(self, model: Model, space: Space, argument: Array) -> Scalar:
        return jnp.where(argument != 0, space.flatten(model.values()), 0.0) @ argument

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        return np.full(len(arguments), "identity")


@dataclass(frozen=True)
class OfLife(Quantity):
    """The argument is a share for "quantile", and an age for "cumulative_hazard" and "hazard"; "mean" has none.

    The age already reached, and the model's `setting`, may follow it.
    """

    what: str
    aged: bool = False
    setting: int = 0

    @property
    def width(self) -> int:
        return self.aged + self.setting + (self.aged or self.setting > 0)

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        life = model.life_in(argument[-self.setting :]) if self.setting else model.life()
        life, argument = life.remaining(argument[1]) if self.aged else life, argument[0] if self.width else argument
        return jnp.log(life.mean() if self.what == "mean" else getattr(life, self.what)(argument))


@dataclass(frozen=True)
class LifeRatio(Quantity):
    """The argument is a share, and two of the model's settings. It is the quantile in the first over the second."""

    first: int
    second: int

    @property
    def width(self) -> int:
        return 1 + self.first + self.second

    def position(self, model: Model, space: Space, argument: Array) -> Scalar:
        one, other = (model.life_in(each).quantile(argument[0]) for each in jnp.split(argument[1:], [self.first]))
        return jnp.log(one) - jnp.log(other)


@dataclass(frozen=True)
class ModeShare(Quantity):
    """The argument is a mode and an age. The share is of all parts, or `of_failures` by that age."""

    of_failures: bool
    width: ClassVar[int] = 2
    reversible: ClassVar[bool] = True

    def position(self, model: Model, space: Space, argument: Array) -> Scalar:
        shares = model.failure_modes().ended_by(argument[1])
        own = jnp.arange(len(shares)) == argument[0]
        rest = jnp.where(own, 0.0, shares).sum() + (
            0.0 if self.of_failures else jnp.exp(-model.life().cumulative_hazard_by(argument[1]))
        )
        return safe_log(jnp.where(own, shares, 0.0).sum()) - safe_log(rest)

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        return np.full(len(arguments), "logit")


@dataclass(frozen=True)
class Responsibility(Quantity):
    """The argument is a mode, and a row's time, upper end, flag of failure, cause and covariates."""

    covariates: int

    @property
    def width(self) -> int:
        return 5 + self.covariates

    def position(self, model: Model, space: Space, argument: Array) -> Scalar:
        mode, time, upper, failed, cause = argument[:5]
        logs = model.failure_modes().log_responsibility(
            LifeRows(time, failed > 0, jnp.ones_like(time), upper, None, cause.astype(int), argument[5:])
        )
        own = jnp.arange(len(logs)) == mode
        return jnp.where(own, logs, 0.0).sum() - log_sum(jnp.where(own, -jnp.inf, logs))

    scales = ModeShare.scales


@dataclass(frozen=True)
class OfModel(Quantity):
    """The argument is an entry of what a user's function returns."""

    portable: ClassVar[bool] = False
    function: Function
    link: str = "identity"

    def outputs(self, model: Model) -> Array:
        try:
            result = self.function(model)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "the function is differentiated by JAX: write it with jax.numpy, not numpy, math or `if`"
            ) from error
        if result is None or isinstance(result, dict):
            raise InputError(f"the function must return a number or an array, not {type(result).__name__}")
        return jnp.asarray(result, float)

    def shape(self, problem: Problem) -> tuple[int, ...]:
        return jax.eval_shape(lambda flat: self.outputs(problem.holding(flat)), np.ones(problem.space.entries)).shape

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        value = self.outputs(model).reshape(-1)[argument.astype(int)]
        if self.link == "identity":
            return value
        return jnp.log(value) - (jnp.log1p(-value) if self.link == "logit" else 0.0)

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        return np.full(len(arguments), self.link)


def _sloped(quantity: Quantity, problem: Problem, _: None, __: None, lane: Array) -> tuple[Scalar, Flat, Coordinates]:
    """The position and its slopes in the parameters, at the coordinates that lead the lane, or at the values that
    follow them if the last entry says so. Then the slopes in those coordinates."""
    size, (numbers, argument) = problem.space.size, quantity.split(lane[:-1])
    given, as_given = numbers[size:], lane[-1] > 0

    def position(flat: Flat) -> tuple[Scalar, Scalar]:
        model = problem.as_estimated(flat)
        return (found := quantity.position(model, problem.space, argument)), found

    decoded, jacobian = jnp.zeros_like(given), jnp.zeros((len(given), 0), given.dtype)
    if size:
        jacobian, decoded = jax.jacfwd(lambda x: (problem.values(x, given),) * 2, has_aux=True)(numbers[:size])
    backward = quantity.reversible and len(given) > MANY_ENTRIES
    slopes, found = (jax.grad if backward else jax.jacfwd)(position, has_aux=True)(jnp.where(as_given, given, decoded))
    return found, slopes, jnp.where(jacobian == 0, 0.0, slopes[:, None] * jacobian).sum(axis=0)


def _with_slopes(
    problem: Problem, quantity: Quantity, x: np.ndarray | None, values: np.ndarray, arguments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    unused = np.full((len(values), problem.space.size), 0.5)
    lanes = np.column_stack([unused if x is None else x, values, arguments, np.full(len(values), x is None)])
    with jax.enable_x64(True):
        return map_lanes(program(_sloped, quantity, problem.generic if quantity.portable else problem), lanes)


def linearize(
    problem: Problem, quantity: Quantity, arguments: Arguments, values: Table
) -> tuple[Float[np.ndarray, "groups arguments"], Float[np.ndarray, "groups arguments entries"]]:
    """The positions at each group's parameters, and their slopes in those."""
    lanes = np.repeat(values, len(arguments), axis=0), np.tile(arguments.T, len(values)).T
    positions, slopes, _ = _with_slopes(problem, quantity, None, *lanes)
    return positions.reshape(len(values), -1), slopes.reshape(len(values), len(arguments), -1)


def positions(problem: Problem, quantity: Quantity, arguments: Arguments, values: Table) -> np.ndarray:
    if not isinstance(quantity, Parameters):
        return linearize(problem, quantity, arguments, values)[0]
    with np.errstate(all="ignore"):
        return parameter_positions(entry_links(problem.space), values)[:, arguments.astype(int)]


@np.errstate(all="ignore")
def expand(
    problem: Problem, quantity: Quantity, x: np.ndarray, values: np.ndarray, arguments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each lane, the position at the coordinates `x`, with its gradient and Hessian in them.

    The Hessian only shapes a step, so differences of the exact gradient will do, and need no other program.
    """
    (count, size), space, x = x.shape, problem.space, x.astype(float)
    step = NUDGE * np.where(space.bounded, np.clip(np.abs(x - np.round(x)), 1e-7, 1), 1.0)
    points = x[:, None] + np.eye(size + 1, size, -1) * step[:, None]
    fixed = (np.repeat(each, size + 1, axis=0) for each in (values, arguments))
    position, _, slope = _with_slopes(problem, quantity, points.reshape(-1, size), *fixed)
    slope = slope.reshape(count, size + 1, size)
    hessian = (slope[:, 1:] - slope[:, :1]) / step[..., None]
    return position[:: size + 1], slope[:, 0], (hessian + hessian.transpose(0, 2, 1)) / 2

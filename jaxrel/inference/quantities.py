"""What bounds are put on: a family of numbers that follow from a filled model, one for each value of an argument."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import Numbers, Scalar
from ..core.model import Model
from ..data.table import library_of
from ..errors import InputError
from ..fitting.problem import A, Flat, Problem
from ..fitting.program import map_lanes, program
from ..solvers.newton import value_gradient_hessian
from ..solvers.separable import separable
from ..solvers.space import Coordinates, Domain, Space
from ..special import expit

Arguments = Float[np.ndarray, "arguments"]
Table = Float[np.ndarray, "groups entries"]
Function = Callable[[Model], Numbers | None]
LINKS = {Domain.POSITIVE: "log", Domain.REAL: "identity", Domain.PROBABILITY: "logit", Domain.SIMPLEX: "logit"}
LINKS |= {Domain.NON_NEGATIVE: "from zero", Domain.AT_MOST_ONE: "up to one"}
BOUNDED = ("probability", "from zero", "up to one")  # scales whose positions lie between 0 and 1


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

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        raise NotImplementedError

    def scales(self, space: Space, arguments: Arguments) -> np.ndarray:
        """For each argument, whether the position is a "log", a "logit", the "identity" or one of `BOUNDED`."""
        return np.full(len(arguments), "log")

    def value(self, space: Space, arguments: Arguments, position: Float[np.ndarray, "*groups arguments"]) -> np.ndarray:
        scales = self.scales(space, arguments)
        with np.errstate(over="ignore", divide="ignore"):
            share = np.clip(position, 0, 1)
            inverses = [np.exp(position), expit(position), share, share / (1 - share), 2 - 1 / share]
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
class OfLife(Quantity):
    """The argument is a share for "quantile", and an age for "cumulative_hazard" and "hazard"; "mean" has none."""

    what: str

    def position(self, model: Model, space: Space, argument: Scalar) -> Scalar:
        life = model.life()
        return jnp.log(life.mean() if self.what == "mean" else getattr(life, self.what)(argument))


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


def _linear(quantity: Quantity, problem: Problem, _: None, __: None, lane: Array) -> tuple[Flat, Scalar]:
    def position(flat: Flat) -> tuple[Scalar, Scalar]:
        model = problem.skeleton.with_values(problem.space.unflatten(flat))
        return (found := quantity.position(model, problem.space, lane[-1])), found

    return jax.jacfwd(position, has_aux=True)(lane[:-1])


def linearize(
    problem: Problem, quantity: Quantity, arguments: Arguments, values: Table
) -> tuple[Float[np.ndarray, "groups arguments"], Float[np.ndarray, "groups arguments entries"]]:
    """The positions at each group's parameters, and their slopes in those."""
    lanes = np.column_stack([np.repeat(values, len(arguments), axis=0), np.tile(arguments, len(values))])
    with jax.enable_x64(True):
        slopes, positions = map_lanes(program(_linear, quantity, problem), lanes)
    return positions.reshape(len(values), -1), slopes.reshape(len(values), len(arguments), -1)


def positions(problem: Problem, quantity: Quantity, arguments: Arguments, values: Table) -> np.ndarray:
    if not isinstance(quantity, Parameters):
        return linearize(problem, quantity, arguments, values)[0]
    with np.errstate(all="ignore"):
        return parameter_positions(entry_links(problem.space), values)[:, arguments.astype(int)]


def _quadratic(quantity: Quantity, problem: Problem, _: None, __: None, lane: Array) -> tuple[Scalar, Array, Array]:
    size = problem.space.size

    def position(x: Coordinates) -> Scalar:
        return quantity.position(problem.model(x, lane[size:-1]), problem.space, lane[-1])

    return value_gradient_hessian(position, lane[:size])


def expand(
    problem: Problem, quantity: Quantity, x: np.ndarray, values: np.ndarray, arguments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each lane, the position at the coordinates `x` with its first and second derivatives in them."""
    if not isinstance(quantity, Parameters) or (simple := separable(problem.space)) is None:
        return map_lanes(program(_quadratic, quantity, problem), np.column_stack([x, values, arguments]))
    own, (position, slope, bend) = arguments[:, None] == simple.entries, simple.positions(x)
    with np.errstate(all="ignore"):
        given = parameter_positions(entry_links(problem.space), values)[np.arange(len(x)), arguments.astype(int)]
    position = np.where(own.any(axis=1), np.where(own, position, 0.0).sum(axis=1), given)
    return position, np.where(own, slope, 0.0), np.where(own, bend, 0.0)[:, None] * np.eye(x.shape[1])

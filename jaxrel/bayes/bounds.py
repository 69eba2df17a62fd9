"""Estimates and bounds from draws of the parameters."""

from functools import cached_property

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from ..errors import InputError
from ..fitting.problem import Problem
from ..inference import information
from ..inference.bounds import SIDES, Found, Request, Uncertainty
from ..inference.quantities import Arguments, Parameters, Quantity
from ..runtime.microbatches import runs_of
from ..runtime.program import map_lanes, program

AT_ONCE, WORKING_DRAWS = 250, 1 << 21
Draws = Float[np.ndarray, "groups draws entries"]


def _positions(quantity: Quantity, problem: Problem, _: None, __: None, lane: Array) -> Float[Array, "draws"]:
    values, argument = quantity.split(lane)
    each = jax.vmap(lambda flat: quantity.position(problem.holding(flat), problem.space, argument))
    return each(values.reshape(AT_ONCE, -1))


def at_draws(
    problem: Problem, quantity: Quantity, argument: np.ndarray, draws: Draws
) -> Float[np.ndarray, "groups draws"]:
    """The quantity itself, for one argument."""
    if isinstance(quantity, Parameters):
        return draws[..., int(argument)]
    count, flat = draws.shape[0] * draws.shape[1], draws.reshape(-1, draws.shape[-1])
    lanes = np.pad(flat, ((0, -count % AT_ONCE), (0, 0)), mode="edge").reshape(-1, AT_ONCE * flat.shape[1])
    lanes = np.column_stack([lanes, np.tile(argument, (len(lanes), 1))])
    with jax.enable_x64(True):
        function = program(_positions, quantity, problem.generic if quantity.portable else problem)
        found = map_lanes(function, lanes, width=8).reshape(-1)[:count]
    return quantity.value(problem.space, argument[None], found[:, None]).reshape(draws.shape[:2])


def pieces(draws: Draws) -> list[np.ndarray]:
    """Runs of groups, few enough to work on at once."""
    return runs_of(max(WORKING_DRAWS // draws.shape[1], 1), np.arange(len(draws)))


def quantiles(draws: Float[np.ndarray, "... draws"], shares: list[float]) -> Float[np.ndarray, "... shares"]:
    """Of draws that may be infinite. A few that are NaN are left out; many make the answer NaN."""
    ordered, known = np.sort(draws, axis=-1), np.sum(~np.isnan(draws), axis=-1, keepdims=True)
    place = np.clip(known * np.array(shares) - 0.5, 0, np.maximum(known - 1, 0))
    low, high = (np.take_along_axis(ordered, each(place).astype(int), axis=-1) for each in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        found = np.where(
            np.isfinite(high - low), low + (high - low) * (place % 1), np.where(place % 1 < 0.5, low, high)
        )
    return np.where(known >= 0.99 * draws.shape[-1], found, np.nan)


class DrawnUncertainty(Uncertainty):
    """Bounds are quantiles of the draws."""

    method = "pooled"
    from_draws, quickest = True, "auto"

    @property
    def draws(self) -> Draws:
        return self.fitted.arrays["draws"]

    @property
    def covariance(self) -> information.Covariance:
        if self.known_covariance is None:
            found = np.zeros((self.fitted.groups.size, *[self.space.entries] * 2))
            for groups in pieces(self.draws):
                with np.errstate(all="ignore"):
                    away = self.draws[groups] - self.draws[groups].mean(axis=1, keepdims=True)
                    found[groups] = away.mT @ away / away.shape[1]
            self.known_covariance = information.as_reported(
                self.space, self.fitted.values, self.fitted.converged, found
            )
        return self.known_covariance

    @property
    def influence(self) -> np.ndarray:  # type: ignore[override]
        raise InputError(f"influence and robust errors are of a plain fit; these bounds are {self.method} ones")

    @cached_property
    def best_method(self) -> Shaped[np.ndarray, "groups"]:
        return np.full(self.fitted.groups.size, self.method)

    def points(self, quantity: Quantity, arguments: Arguments, shares: list[float]) -> np.ndarray:
        """With axes of groups, arguments and shares."""
        found = np.full((self.fitted.groups.size, len(arguments), len(shares)), np.nan)
        for groups in pieces(self.draws):
            for n, argument in enumerate(arguments):
                found[groups, n] = quantiles(
                    at_draws(self.fitted.problem, quantity, argument, self.draws[groups]), shares
                )
        return np.where(self.fitted.converged[:, None, None], found, np.nan)

    def _find(self, quantity: Quantity, arguments: Arguments, request: Request) -> Found:
        if request.method not in ("auto", self.method):
            raise InputError(f"these bounds come from draws, so method={request.method!r} does not apply; leave it out")
        tail = request._replace(method="auto").tail
        limits = self.points(quantity, arguments, [tail, 1 - tail])
        if request.side != "both":
            end = SIDES.index(request.side) % 2
            unbounded = quantity.value(self.space, arguments, np.full(len(arguments), np.inf if end else -np.inf))
            limits[..., end] = np.where(np.isnan(limits[..., 1 - end]), np.nan, unbounded)
        return Found(limits, self.best_method, None)


class PosteriorUncertainty(DrawnUncertainty):
    """An estimate is the posterior median, which is the same on any scale."""

    method = "posterior"

    def estimates(self, quantity: Quantity, arguments: Arguments) -> Float[np.ndarray, "groups arguments"]:
        return self.points(quantity, arguments, [0.5])[..., 0]

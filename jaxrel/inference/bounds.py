"""Bounds on any quantity by any method, and the choice of method that holds its level."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy import special

from ..errors import InputError, check_choice, check_level
from ..models.base.model import Model
from . import information, wald
from .bootstrap import Kept, check_replications, tail_points
from .fitted import Fitted
from .influence import influence, sandwich
from .profile import profile_limits
from .quantities import Arguments, Parameters, Quantity, entry_links, linearize, positions

METHODS = ("auto", "wald", "profile", "calibrated", "bootstrap", "robust")
SIDES = ("both", "lower", "upper")
# The rule of "auto", from the coverage that benchmarks/bounds.py measures. Counts are failures per free parameter.
CALIBRATED_BELOW, WALD_FROM = 8, 25
WALD_ERROR = 0.25  # the greatest standard error of a log or a logit with which Wald bounds hold
MOST_INTEGRATED = 2000  # failures
MOST_SIMULATED = 100_000  # parts in a group that "auto" will simulate

Limits = Float[np.ndarray, "groups arguments 2"]


def can_calibrate(model: Model) -> bool:
    """A bootstrap is no guide where hidden states can swap places, or a truth on a boundary would be simulated."""
    space = model.space()
    return not space.bounded.any() and model.maxima().drift_fails and not model.maxima().can_spike(space)


class Request(NamedTuple):
    level: float = 0.95
    method: str = "auto"
    side: str = "both"
    replications: int = 999
    seed: int = 0
    simulated_at: int | None = None  # for a smooth curve: so many arguments, whose calibration is interpolated

    @property
    def tail(self) -> float:
        """The chance that one bound misses."""
        check_level(self.level)
        check_choice("method", self.method, METHODS)
        check_choice("side", self.side, SIDES)
        return (1 - self.level) / (2 if self.side == "both" else 1)


class Found(NamedTuple):
    limits: Limits
    method: Shaped[np.ndarray, "groups"]
    failed: Int[np.ndarray, "groups"] | None  # replications, where any were simulated


class Uncertainty:
    """What is known of a fit's errors, worked out on first use."""

    from_draws = False  # whether the fit has draws of its parameters, from which all bounds come
    quickest = "wald"  # the method to ask for where only the estimate is wanted

    def __init__(self, fitted: Fitted, covariance: information.Covariance | None = None) -> None:
        self.fitted, self.known_covariance, self.space = fitted, covariance, fitted.problem.space
        self._known: dict[tuple, Found] = {}
        self._kept: Kept = {}

    @property
    def covariance(self) -> information.Covariance:
        if self.known_covariance is None:
            self.known_covariance = information.covariance(self.fitted)
        return self.known_covariance

    @cached_property
    def stderr(self) -> np.ndarray:
        return information.standard_errors(self.space, self.fitted.values, self.covariance)

    @cached_property
    def influence(self) -> np.ndarray:
        return influence(self.fitted, self.covariance)

    @cached_property
    def sandwich(self) -> information.Covariance:
        return sandwich(self.fitted, self.influence)

    @cached_property
    def robust_stderr(self) -> np.ndarray:
        return information.standard_errors(self.space, self.fitted.values, self.sandwich)

    @cached_property
    def relative_errors(self) -> Float[np.ndarray, "groups entries"]:
        """Standard errors on the scale of each entry's link, such as a log or a logit."""
        space, links, values = self.space, entry_links(self.space), self.fitted.values
        steps = np.abs(
            np.concatenate([4 * np.array(s.units) if s.units else np.ones(len(s.free)) for s in space.slots])
        )
        with np.errstate(all="ignore"):
            kinds = [np.isin(links, ("log", "from zero")), links == "logit", links == "up to one"]
            return self.stderr / np.select(kinds, [values, values * (1 - values), 1 - values], steps)

    @cached_property
    def best_method(self) -> Shaped[np.ndarray, "groups"]:
        """What "auto" stands for. It is one method for all the quantities of a group, so that they agree."""
        fitted, space, errors = self.fitted, self.space, self.relative_errors
        values, each = fitted.values, fitted.arrays["failures"] / max(space.size, 1)
        absent = np.isnan(values) | space.each_entry(lambda slot: slot.searched)
        if fitted.model.integrates:  # with so many failures a profile takes minutes, so a boundary counts as known
            absent |= information.on_boundary(space, values) & (fitted.arrays["failures"] > MOST_INTEGRATED)[:, None]
        regular = (each >= WALD_FROM) & np.all((errors <= WALD_ERROR) | ~space.estimated | absent, axis=1)
        regular &= fitted.model.maxima().regular
        few = (each < CALIBRATED_BELOW) & (fitted.groups.reduce(fitted.data.counts) <= MOST_SIMULATED)
        few &= can_calibrate(fitted.model)
        few &= np.isfinite(values).all(axis=1)
        return np.select([regular | ~fitted.converged | (space.size == 0), few], ["wald", "calibrated"], "profile")

    def of_parameters(self, wanted: np.ndarray, request: Request) -> Found:
        """Limits of the `wanted` entries, and NaN for the others. A given parameter is its own limits."""
        values, space = self.fitted.values, self.space
        entries = np.flatnonzero(wanted & space.estimated & ~space.each_entry(lambda slot: slot.searched))
        found, limits = self.of(Parameters(), entries, request), np.full((*values.shape, 2), np.nan)
        limits[:, entries] = found.limits
        return found._replace(limits=np.where(space.estimated[:, None], limits, values[..., None]))

    def estimates(self, quantity: Quantity, arguments: Arguments) -> Float[np.ndarray, "groups arguments"]:
        return quantity.value(
            self.space, arguments, positions(self.fitted.problem, quantity, arguments, self.fitted.values)
        )

    def of(self, quantity: Quantity, arguments: Arguments, request: Request) -> Found:
        key = (quantity, arguments.tobytes(), request)
        if key not in self._known:
            self._known[key] = self._find(quantity, arguments, request)
        return self._known[key]

    def _find(self, quantity: Quantity, arguments: Arguments, request: Request) -> Found:
        fitted, count = self.fitted, self.fitted.groups.size
        methods = np.array(self.best_method if request.method == "auto" else np.full(count, request.method), "U10")
        thresholds, failed = np.full((count, len(arguments), 2), -special.ndtri(request.tail)), None
        centre = positions(fitted.problem, quantity, arguments, fitted.values)
        limits = np.where(fitted.converged[:, None], centre, np.nan)[..., None].repeat(2, axis=-1)
        movable = np.flatnonzero(fitted.converged & (self.space.size > 0) & (len(arguments) > 0))

        if request.method in ("bootstrap", "calibrated"):
            check_replications(request.replications, request.seed)
            failed = np.where(fitted.converged, 0, request.replications)
        if request.method == "bootstrap" and len(movable):
            drawing = request.tail, request.replications, request.seed, self._kept
            limits, failed = tail_points(fitted, quantity, arguments, False, *drawing)
        if len(groups := movable[methods[movable] == "calibrated"]):
            points, lost = self._calibration(groups, quantity, arguments, request)
            thresholds[groups] = np.where(np.isfinite(points), points[..., ::-1] * [1, -1], thresholds[groups])
            methods[groups[np.isnan(points).all(axis=(1, 2))]] = "profile"
            failed = np.zeros(count, int) if failed is None else failed
            failed[groups] = lost
        if len(groups := movable[np.isin(methods[movable], ("profile", "calibrated"))]):
            thresholds[..., SIDES.index(request.side) % 2] *= 1 if request.side == "both" else np.nan
            thresholds[np.isnan(centre)] = np.nan
            limits[groups] = profile_limits(self._some(groups), quantity, arguments, thresholds[groups])

        limits = np.stack([quantity.value(self.space, arguments, limits[..., end]) for end in range(2)], axis=-1)
        if (normal := np.isin(methods, ("wald", "robust"))).any():
            limits[normal] = self._normal(quantity, arguments, request)[normal]
        if (spared := ~fitted.converged & (fitted.arrays["failures"] == 0)).any() and len(arguments):
            ends = self._without_failures(quantity, arguments, request.level)
            if ends is not None:
                limits[spared], methods[spared] = ends[spared], "weibayes"
        if request.side != "both":
            end = SIDES.index(request.side) % 2
            unbounded = quantity.value(self.space, arguments, np.full(len(arguments), np.inf if end else -np.inf))
            limits[..., end] = np.where(np.isnan(limits[..., 1 - end]), np.nan, unbounded)
        return Found(limits, methods, failed)

    def _without_failures(self, quantity: Quantity, arguments: Arguments, level: float) -> Limits | None:
        """Life has no upper bound then, so all the risk goes to the lower one."""
        fitted, space = self.fitted, self.space
        if (shortest := fitted.model.shortest_life(fitted.data, fitted.groups, 1 - level)) is None:
            return None

        def at(model: Model) -> np.ndarray:
            values = np.column_stack(np.broadcast_arrays(*model.values().values()))
            return positions(fitted.problem, quantity, arguments, values)

        with np.errstate(all="ignore"):
            bound = at(shortest)
            onward = np.nan_to_num(at(shortest.stretched(2.0)) - bound)
            ends = np.where(onward < 0, -np.inf, bound), np.where(onward > 0, np.inf, bound)
        return np.stack([quantity.value(space, arguments, end) for end in ends], axis=-1)

    def _some(self, groups: np.ndarray) -> Fitted:
        return self.fitted if len(groups) == self.fitted.groups.size else self.fitted.select(groups, labelled=False)

    def _calibration(
        self, groups: np.ndarray, quantity: Quantity, arguments: Arguments, request: Request
    ) -> tuple[Limits, np.ndarray]:
        """The signed root's own tail points (Jeng and Meeker, "Comparisons of Approximate Confidence Interval
        Procedures for Type I Censored Data"). Under "auto", NaN for a group that cannot be simulated."""
        tail, count = request.tail, request.replications
        if request.simulated_at is not None and request.simulated_at < len(arguments):
            some = np.linspace(0, len(arguments) - 1, request.simulated_at).round().astype(int)
            points, lost = self._calibration(groups, quantity, arguments[some], request)
            return np.apply_along_axis(lambda each: np.interp(np.arange(len(arguments)), some, each), 1, points), lost
        if request.method != "auto":
            return tail_points(self._some(groups), quantity, arguments, True, tail, count, request.seed, self._kept)
        try:
            count = int(np.clip(4 / tail, count, 20 * count))
            return tail_points(self._some(groups), quantity, arguments, True, tail, count, request.seed, self._kept)
        except (InputError, NotImplementedError):
            if len(groups) == 1:
                return np.full((1, len(arguments), 2), np.nan), np.zeros(1, int)
        halves = [self._calibration(half, quantity, arguments, request) for half in np.array_split(groups, 2)]
        return np.concatenate([each[0] for each in halves]), np.concatenate([each[1] for each in halves])

    def _normal(self, quantity: Quantity, arguments: Arguments, request: Request) -> Limits:
        robust, values, thresholds = (
            request.method == "robust",
            self.fitted.values,
            np.full(2, -special.ndtri(request.tail)),
        )
        if isinstance(quantity, Parameters):
            errors = self.robust_stderr if robust else self.stderr
            return wald.wald_limits(self.space, values, errors, thresholds)[:, arguments]
        centre, slopes = linearize(self.fitted.problem, quantity, arguments, values)
        errors = np.where(
            np.isinf(centre), 0.0, wald.delta_errors(slopes, self.sandwich if robust else self.covariance)
        )
        ends = (centre + sign * thresholds[0] * errors for sign in (-1, 1))
        return np.stack([quantity.value(self.space, arguments, end) for end in ends], axis=-1)

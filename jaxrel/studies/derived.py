"""A study's derived quantities: their truth, and each replication's estimate, standard error and bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ..errors import InputError
from ..inference.bounds import Request, Uncertainty
from ..inference.quantities import linearize
from ..inference.wald import delta_errors
from ..models.base.model import Model
from .estimands import Estimand, estimand, of_life

Derived = str | Callable[[Any], Any]  # a text such as "b_life(10)", or a function of `params` or of the model
PerFit = Float[np.ndarray, "fits"]


class Measured(NamedTuple):
    truth: float  # NaN if the true model has no such quantity
    values: PerFit
    stderr: PerFit
    limits: Float[np.ndarray, "fits 2"]


def named_quantities(quantities: object) -> dict[str, Derived]:
    listed = [quantities] if isinstance(quantities, str) else quantities or {}
    if isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed):
        listed = {each: each for each in listed}
    if not isinstance(listed, Mapping):
        raise InputError('quantities must be a list such as ["b_life(10)"], or a dict of texts or functions by name')
    for each in listed.values():
        if not (callable(each) or (isinstance(each, str) and of_life(each))):
            raise InputError(f"a quantity must be b_life(PERCENT), reliability(AGE), mean or a function; got {each!r}")
    return dict(listed)


def _of_params(name: str, function: Callable, params: Mapping[str, np.ndarray]) -> PerFit | None:
    """None if the function needs a parameter that is not among these."""
    count = len(next(iter(params.values())))
    try:
        values = np.asarray(function(dict(params)), float)
    except KeyError:
        return None
    if values.size != count:
        raise InputError(f"the quantity {name!r} must give one number for each replication (the first axis)")
    return values.reshape(count)


def _takes_a_model(function: Callable, params: Mapping[str, np.ndarray]) -> bool:
    """A function of the model shows itself by asking a dict for an attribute."""
    try:
        function(given := dict(params))
    except AttributeError as error:
        if error.obj is not given:
            raise
        return True
    except KeyError:
        pass
    return False


@dataclass(frozen=True)
class _OfValues:
    """A function of `params` as one of the model. Equal ones share compiled code."""

    function: Callable

    def __call__(self, model: Model) -> Any:
        return self.function({name: jax.numpy.asarray(value)[None] for name, value in model.values().items()})


def _in(model: Model, quantity: Derived) -> Estimand | None:
    """None if this model has no such quantity."""
    try:
        found = estimand(model, quantity, None if isinstance(quantity, str) else "identity")
        found.of(model)
    except AttributeError as error:
        if not isinstance(error.obj, Model):
            raise
        return None
    except InputError:
        if not isinstance(quantity, str):
            raise
        return None
    return found


def _covariance(errors: Uncertainty, request: Request) -> np.ndarray:
    return errors.sandwich if request.method == "robust" else errors.covariance


def _from_model(quantity: Derived, truth: Model, errors: Uncertainty, request: Request | None) -> Measured | None:
    fitted, missing = errors.fitted, np.full((errors.fitted.groups.size, 2), np.nan)
    if (target := _in(fitted.model.with_values(errors.space.unflatten(fitted.values[0])), quantity)) is None:
        return None
    true = np.nan if (in_truth := _in(truth, quantity)) is None else in_truth.of(truth)
    values = target.estimates(errors)
    if request is None:
        return Measured(true, values, missing[:, 0], missing)
    position, slopes = linearize(fitted.problem, target.quantity, target.argument, fitted.values)
    with np.errstate(all="ignore"):  # positions are log H for a reliability, and the log for any other text
        stretch = values * np.exp(position[:, 0]) if target.is_reliability else values if target.link == "log" else 1.0
        stderr = stretch * delta_errors(slopes, _covariance(errors, request))[:, 0]
    return Measured(true, values, stderr, target.limits(errors, request))


def _from_params(
    name: str, function: Callable, truth: Model, errors: Uncertainty, request: Request | None
) -> Measured | None:
    fitted, space = errors.fitted, errors.space
    if (values := _of_params(name, function, space.unflatten(fitted.values.copy()))) is None:
        return None
    known = _of_params(name, function, {key: np.asarray(value)[None] for key, value in truth.values().items()})
    true, limits = np.nan if known is None else float(known[0]), np.full((len(values), 2), np.nan)
    if request is None:
        return Measured(true, values, limits[:, 0], limits)
    # Such a function may be written with NumPy, so its slopes are central differences.
    slopes, steps = np.zeros(fitted.values.shape), 1e-5 * np.nan_to_num(errors.stderr, nan=1.0)
    steps = np.minimum(
        steps, np.where(fitted.values == 0, np.inf, 1e-4 * np.abs(np.nan_to_num(fitted.values, nan=1.0)))
    )
    with np.errstate(all="ignore"):
        for entry in np.flatnonzero(space.estimated):
            move = steps * (np.arange(space.entries) == entry)
            low, high = (_of_params(name, function, space.unflatten(fitted.values + s * move)) for s in (-1, 1))
            slopes[:, entry] = np.subtract(high, low) / (2 * steps[:, entry])  # type: ignore[arg-type]
    stderr = delta_errors(slopes[:, None], _covariance(errors, request))[:, 0]
    stderr = np.where(stderr > 0, stderr, np.nan)
    if request.method in ("wald", "robust"):
        return Measured(true, values, stderr, values[:, None] + stderr[:, None] * special.ndtri(request.tail) * [1, -1])
    try:
        target = estimand(fitted.model, _OfValues(function), "identity")
    except Exception:  # it ran on NumPy arrays, so all that is wrong is that JAX cannot trace it; it has no bounds
        return Measured(true, values, stderr, limits)
    return Measured(true, values, stderr, target.limits(errors, request))


def measure(
    name: str, quantity: Derived, truth: Model, errors: Uncertainty, request: Request | None
) -> Measured | None:
    """None if the fitted model has no such quantity."""
    if isinstance(quantity, str) or _takes_a_model(quantity, errors.space.unflatten(errors.fitted.values.copy())):
        return _from_model(quantity, truth, errors, request)
    return _from_params(name, quantity, truth, errors, request)

"""Whether one model is a special case of another, which a likelihood-ratio test needs."""

from typing import Any

import numpy as np

from ..core.model import Model
from ..errors import InputError
from ..laws.families import Exponential, Gamma, Weibull
from ..laws.law import Law
from ..models.brown_proschan import BrownProschan
from ..models.markov_switching import MarkovSwitching
from ..models.power_law import PowerLaw
from ..models.regression import Regression
from ..models.under_reporting import UnderReporting


def _allows(large: Model, name: str, value: object) -> bool:
    """Whether every entry of a parameter is free, or fixed at `value` (where NaN stands for any value)."""
    return bool(np.all(large.space()[name].mask | (large.given()[name] == value)))


def _held(model: Model, name: str) -> np.ndarray:
    slot = model.space()[name]
    return np.where(slot.mask | slot.derived, np.nan, model.given()[name])


def _laws_nest(small: Model, large: Model, small_law: Law, large_law: Law) -> bool:
    if type(small_law) is type(large_law):
        return all(_allows(large, name, _held(small, name)) for name in large_law.values())
    if isinstance(small_law, Exponential) and isinstance(large_law, Weibull | Gamma):
        return _allows(large, "shape", 1.0) and _allows(large, "scale", 1 / _held(small, "rate"))
    return False


def _chains_nest(small: MarkovSwitching, large: MarkovSwitching) -> bool:
    if small.independent < large.independent and small.states > 1:
        return False
    if large.stationary and not (small.stationary or small.independent or small.states == 1):
        return False
    if small.states != large.states:
        unrestricted = small.states < large.states and bool(np.all(large.space().estimated))
        return unrestricted and _laws_nest(small.lifetime.skeleton(), large.lifetime, small.lifetime, large.lifetime)
    chain = [name for name in ("transition", "initial") if not large.space()[name].derived]
    return all(_allows(large, n, _held(small, n)) for n in chain) and _laws_nest(
        small, large, small.lifetime, large.lifetime
    )


def _nests(small: Model, large: Model) -> bool:
    if isinstance(large, Regression):
        inner = (
            dict(zip(small.terms, _held(small, "coefficient"), strict=True)) if isinstance(small, Regression) else {}
        )
        coefficients = np.array([inner.pop(term, 0.0) for term in large.terms])
        return (
            not inner
            and _allows(large, "coefficient", coefficients)
            and _nests(getattr(small, "base", small), large.base)
        )
    if isinstance(small, MarkovSwitching) and isinstance(large, MarkovSwitching):
        return _chains_nest(small, large)
    if isinstance(small, PowerLaw) and isinstance(large, BrownProschan):
        small = BrownProschan(small.life(), 0.0, 0.0)
    if isinstance(small, Law) and isinstance(large, UnderReporting) and not large.several:
        small = UnderReporting(small, 1.0, causes=1)
    if isinstance(small, Law) and isinstance(large, Law):
        return getattr(small, "pieces", 0) == getattr(large, "pieces", 0) and _laws_nest(small, large, small, large)
    if type(small) is not type(large) or len({getattr(each, "causes", None) or 1 for each in (small, large)}) > 1:
        return False
    laws: list[Any] = [getattr(each, "lifetime", None) for each in (small, large)]
    own = [name for name in large.values() if laws[1] is None or name not in laws[1].values()]
    return all(_allows(large, name, _held(small, name)) for name in own) and (
        laws[1] is None or _laws_nest(small, large, *laws)
    )  # type: ignore[arg-type]


def check_nested(null: Model, alternative: Model) -> None:
    if null.space().size >= alternative.space().size or not _nests(null, alternative):
        hint = " Are they the wrong way round?" if null.space().size > alternative.space().size else ""
        raise InputError(
            f"the models are not nested: {null} is not a special case of {alternative}.{hint} See compare."
        )

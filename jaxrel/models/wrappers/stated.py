"""A model under stated conditions: its plain form, its policy, and whether the data reach so far."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...data import Data, Lifetimes
from ...data.spells import CALENDAR
from ...data.table import Column, evolve
from ...errors import InputError
from ...wording import shown
from ..base.model import Model
from ..base.policy import DerivedPolicy, Policy
from .regression import Regression, regression_in
from .steps import as_steps
from .terms import COMPARISONS, LOGGED, STRESSES, THERMAL, parse
from .wrapper import Wrapper

Stated = Mapping[str, Any]
FAR = 0.25  # of the data's range


def model_at(model: Model, covariates: Stated) -> Model:
    """`Regression.at`, under any other wrappers."""
    if isinstance(model, Regression):
        return model.at(**covariates)
    if isinstance(model, Wrapper):
        return model.around(model_at(model.base, covariates))
    model.setting(covariates, ())  # which refuses any
    return model


def anchored(model: Regression, use: Stated) -> Regression:
    """With its base at the conditions of `use`. One that has met no data is taken to be so already."""
    base = model.at(**use) if model.levels else model.base
    terms = model._design.terms if model.levels else parse(model.covariates, use.__contains__)
    if any(model._design.levels_in(each) for term in terms for each in term) if model.levels else False:
        raise InputError("a test plan is for a stress that is a number; settle any factor first, with model.at()")
    plain = Regression(base, model.covariates, model.coefficient, effect=model.effect)
    levels = tuple({each.text: () for term in terms for each in term}.items())
    plain = evolve(plain, parsed=tuple(tuple(map(tuple, term)) for term in terms), levels=levels)
    design = plain._design
    if lacking := set(design.columns) - set(design.spelled(use)):
        raise InputError(f"use must give {', '.join(sorted(lacking))}")
    return evolve(plain, reference=tuple(map(float, design.offsets(use, (0.0,) * design.width, {}))))  # type: ignore[arg-type]


def reference_in_words(model: Regression, functions: tuple[str, ...] | None = None) -> str:
    """In the columns' own units. With `functions`, only for those."""
    said = []
    for entry, name, value in zip(model._design.entries, model.term_names, model.reference, strict=False):
        variable, alone = entry.factors[0].variable, len(entry.factors) == 1
        if alone and variable.function in (functions or (*THERMAL, *LOGGED)):
            said.append(f"{variable.column} at {variable.undone(value):.4g}")
        elif functions is None:
            said.append(f"{name} at {value:.{6 if variable.function == 'trend' else 4}g}")
    return ", ".join(said)


def average_stress(model: Model) -> str:
    """That of an accelerated test is seldom what anyone wants to know about."""
    regression = regression_in(model)
    return "" if regression is None or regression.network is not None else reference_in_words(regression, STRESSES)


def values_seen(data: Data, name: str) -> Float[np.ndarray, "values"] | None:
    """Of a column of numbers, if the data still have it."""
    key = data.labels.spelling(name) or ""
    cells = next(
        (each.columns[key] for each in data.labels.conditions if key in each.columns), data.labels.columns.get(key)
    )
    values = cells.values[cells.codes[cells.codes >= 0]] if isinstance(cells, Column) else cells
    return None if values is None or values.dtype.kind in "UO" or not len(values) else values


def far_outside(model: Model, data: Data, covariates: Stated) -> Iterator[str]:
    """A caution for each stated value that lies well beyond those of the data."""
    if (regression := regression_in(model)) is None or not covariates:
        return
    design = regression._design
    settings = as_steps(design.spelled(covariates), from_zero=False)[1]
    smooth = [
        v for v in design.variables if not (design.levels_in(v) or v.function in COMPARISONS or v.column == CALENDAR)
    ]
    for name, variable in {each.column: each for each in smooth}.items():
        if (seen := values_seen(data, name)) is None:
            continue
        low, high = float(np.nanmin(seen)), float(np.nanmax(seen))
        asked = np.array([float(each[name]) for each in settings if name in each])
        beyond = np.maximum(low - asked, asked - high)
        if np.any(beyond > FAR * (high - low)):
            form = f"{variable.text} holds" if variable.function else "its effect goes on in a straight line"
            yield (
                f"{name} = {shown(asked[np.argmax(beyond)])} lies far outside the data, which run from {shown(low)} to "
                f"{shown(high)}{_failing_range(data, name, low, high)}. The answer and its bounds assume that {form}, "
                "and that parts fail there as they did in the data."
            )


def _failing_range(data: Data, name: str, low: float, high: float) -> str:
    if (
        not isinstance(data, Lifetimes)
        or data.labels.spelling(name) not in data.labels.columns
        or not data.failed.any()
    ):
        return ""
    codes, values, _ = data.labels.cells(name)
    ends = np.quantile(values[codes[data.failed]], [0, 1])
    narrower = max(ends[0] - low, high - ends[1]) > FAR * (high - low)
    return f", with failures only from {shown(ends[0])} to {shown(ends[1])}" * bool(narrower)


class PolicyAt(DerivedPolicy):
    """A regression's policy for a unit with stated covariates."""

    model: Model
    stated: tuple = eqx.field(static=True)  # names with values, or with the steps of paths

    @classmethod
    def of(cls, model: Model, one: Model, covariates: Stated) -> "PolicyAt":
        """`one` is the `model` of any one of its groups."""
        one.setting(covariates, ())
        form = model_at(one, covariates).policy()
        steps = {
            name: tuple(v.items()) if isinstance(v, Mapping) else np.asarray(v).item() for name, v in covariates.items()
        }
        return cls(model, evolve(form, model=form.model.skeleton()), tuple(steps.items()))

    @property
    def inner(self) -> Policy:
        covariates = {name: dict(each) if isinstance(each, tuple) else each for name, each in self.stated}
        return evolve(self.form, model=cast(Model, model_at(self.model, covariates)))


def in_words(covariates: Stated) -> str:
    def one(name: str, value: Any) -> str:
        if not isinstance(value, Mapping):
            return f"{name} = {shown(value)}"
        steps = [f"{shown(each)} from {shown(float(time))}" for time, each in sorted(value.items())]
        return f"{name} = {', '.join(steps[:8])}{' and so on' * (len(steps) > 8)}"

    return "; ".join(one(*each) for each in covariates.items())

"""What a study or a test plan is about, from a short text or a function. The text is parsed, and never evaluated."""

import re
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ..errors import InputError, check_choice
from ..fitting.problem import Problem
from ..inference.bounds import Request, Uncertainty
from ..inference.quantities import Function, OfLife, OfModel, Parameters, Quantity, entry_links, positions
from ..models.base.model import Model

CALL = re.compile(r"\s*(b_life|reliability)\s*\(\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\)\s*")
MEAN = re.compile(r"\s*mean(_life)?\s*(\(\s*\))?\s*")
RELIABILITY = OfLife("cumulative_hazard")  # fits bound a reliability through this
LINKS = ("log", "logit", "identity")


class Estimand(NamedTuple):
    """One number that follows from a model. Its precision is measured on the scale of its `link`."""

    name: str
    quantity: Quantity
    argument: Float[np.ndarray, "1"]
    link: str

    @property
    def is_reliability(self) -> bool:
        return self.quantity == RELIABILITY

    def _reported(self, found: np.ndarray) -> np.ndarray:
        return np.exp(-found) if self.is_reliability else found

    def linked(self, value: np.ndarray | float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return {"log": np.log, "logit": special.logit, "identity": np.asarray}[self.link](value)  # type: ignore[operator]

    def link_slope(self, problem: Problem, position: float) -> float:
        """How fast the linked value moves with the quantity's position."""
        value = float(self.quantity.value(problem.space, self.argument, np.array([position]))[0])
        if self.is_reliability:
            return value / np.expm1(-value)
        if self.quantity.scales(problem.space, self.argument)[0] == self.link:
            return 1.0
        step = 1e-6 * min(position, 1 - position)  # a parameter with a closed end, whose position lies in (0, 1)
        ends = self.linked(self.quantity.value(problem.space, self.argument, position + np.array([[-step], [step]])))
        return float((ends[1, 0] - ends[0, 0]) / (2 * step))

    def of(self, model: Model) -> float:
        """Its value in a filled model."""
        problem = Problem.of(model)
        found = positions(problem, self.quantity, self.argument, np.asarray(problem.given(model), float)[None])
        return float(self._reported(self.quantity.value(problem.space, self.argument, found))[0, 0])

    def estimates(self, errors: Uncertainty) -> Float[np.ndarray, "groups"]:
        return self._reported(errors.estimates(self.quantity, self.argument)[:, 0])

    def limits(self, errors: Uncertainty, request: Request) -> Float[np.ndarray, "groups 2"]:
        """The two-sided bounds that a `Fit` gives."""
        limits = self._reported(errors.of(self.quantity, self.argument, request).limits[:, 0])
        return limits[:, ::-1] if self.is_reliability else limits


def of_life(text: str) -> Estimand | None:
    """None for a text that is not a B-life, a reliability or the mean."""
    if MEAN.fullmatch(text):
        return Estimand("mean", OfLife("mean"), np.zeros(1), "log")
    if (call := CALL.fullmatch(text)) is None:
        return None
    name, number = f"{call[1]}({call[2]})", float(call[2])
    if call[1] == "reliability":
        if not 0 < number < np.inf:
            raise InputError(f"the age in {name} must be positive and finite")
        return Estimand(name, RELIABILITY, np.array([number]), "logit")
    if not 0 < number < 100:
        raise InputError(f"the percent in {name} must lie between 0 and 100")
    return Estimand(name, OfLife("quantile"), np.array([number / 100]), "log")


def labels_of(model: Model) -> list[str]:
    shown = model.describe().labels
    return [shown.get(label, label) for label in model.space().labels]


def estimand(model: Model, quantity: str | Function, link: str | None = None) -> Estimand:
    """`link` is for a function of the model, which is otherwise taken to be positive."""
    if callable(quantity):
        check_choice("link", link := link or "log", LINKS)
        function = OfModel(quantity, link)
        with jax.enable_x64(True):
            if np.prod(shape := function.shape(Problem.of(model))) != 1:
                raise InputError(f"the quantity must be one number, but the function returns the shape {shape}")
        return Estimand("the quantity", function, np.zeros(1), link)
    if link is not None:
        raise InputError("link goes only with a quantity that is a function")
    labels = labels_of(model)
    if isinstance(quantity, str) and (label := quantity.replace(" ", "")) in (
        plain := [s.replace(" ", "") for s in labels]
    ):
        entry = plain.index(label)
        scale = {"from zero": "log", "up to one": "identity"}.get(own := str(entry_links(model.space())[entry]), own)
        return Estimand(labels[entry], Parameters(), np.array([entry]), scale)
    if not isinstance(quantity, str) or (found := of_life(quantity)) is None:
        raise InputError(
            f"the quantity must be b_life(PERCENT), reliability(AGE), mean, a parameter ({', '.join(labels)}) or a "
            f"function of the model; got {quantity!r}"
        )
    return found

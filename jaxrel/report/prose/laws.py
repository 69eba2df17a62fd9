"""A lifetime law's fit in words."""

from collections.abc import Iterator
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Float

from ...data import Data, Lifetimes
from ...data.groups import Groups
from ...data.table import NO_LABELS, evolve
from ...laws.families import _AroundExponential
from ...laws.law import Law
from ...laws.piecewise import PiecewiseWeibull
from ...laws.truncation import power_limit
from ...models.base.narration import Findings, Narrator, Sentence, narrator_of
from ...wording import shown, unit_of, with_range

L = TypeVar("L", bound=Law, covariant=True)
CHI_SQUARED_95 = 3.841
NO_SOLUTION = ("too_little_data", "non_finite")


@narrator_of.register(Law)
class LawNarrator(Narrator[L]):
    purpose = "How long the parts last"

    def sentences(self, findings: Findings) -> Iterator[str]:
        yield from self.trend(findings)
        yield lives_in_words(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        data = findings.data
        assert isinstance(data, Lifetimes)
        without_scale = self._without_scale(findings) if data.limit is not None else None
        if without_scale or findings.status == "unbounded":
            yield without_scale or why_unbounded(data)
        shape = model.sharpness if model.bounds_without_failures else None
        if shape and findings.space[shape].size and not data.counts[data.failed].any():
            yield f"With no failure, give the {shape} to get a lower bound on life (--fix {shape}=)."
        if findings.status == "converged" and 2 * data.counts[data.failed].sum() < data.counts.sum():
            last = np.max(data.time if data.upper is None else data.upper)
            if (scale := model.characteristic_life()) > 20 * last:
                yield (
                    f"The scale ({shown(scale, 3)}) is far beyond the data, which end at {shown(last, 4)}: the law "
                    "is an extrapolation past that age. If most parts will never fail, or failures go unreported, try "
                    "under-reporting."
                )

    def _without_scale(self, findings: Findings) -> str | None:
        """What lives with limits still say, if they allow the scale to be infinite."""
        model, data, space = self.model, cast(Lifetimes, findings.data), findings.space
        held = [slot.name for slot in space.slots if not slot.size]
        if data.covariates is not None or held not in ([], ["shape"]) or findings.status in NO_SOLUTION:
            return None
        power = float(model.values()["shape"]) if held else 1.0 if model.memoryless else None
        if (far := power_limit(data, power)) is None or not space.size:
            return None
        if findings.status == "converged":
            with jax.enable_x64(True):
                if 2 * (model.log_likelihood(evolve(data, labels=NO_LABELS)) - far.loglik) > CHI_SQUARED_95:
                    return None
        last = f"age {shown(float(np.max(data.limit)), 4)}{unit_of(data)}"  # type: ignore[arg-type]
        lacks = "no upper bound" if findings.status == "converged" else "no finite estimate"
        follows = "lives have only lower bounds" if findings.status == "converged" else "no B-life follows"
        return (
            f"Parts are known only if they failed by their limits, and the scale has {lacks}: those that fail by "
            f"{last} may be any small share of all, so {follows}. As the scale grows, the share failed comes to go as "
            f"age to the power {with_range(far[:3])}, which is a Weibull's shape, and the log-likelihood tends to "
            f"{far.loglik:.4f}. The number of parts in service would settle the scale."
        )

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        if cast(Lifetimes, findings.data).limit is not None:
            return None
        scale = self.model.characteristic_life()
        return [np.where(scale > 20 * groups.reduce(findings.data.unit_ends(), np.maximum), np.arange(groups.size), -1)]

    def hardly_ages(self, findings: Findings) -> np.ndarray | bool:
        return self.model.memoryless


@narrator_of.register(_AroundExponential)
class AroundExponentialNarrator(LawNarrator[_AroundExponential]):
    def trend(self, findings: Findings, subject: str = "hazard") -> Iterator[str]:
        _, lower, upper = findings.intervals["shape"]
        if np.isfinite(lower + upper):
            trend = "rises with" if lower > 1 else "falls with" if upper < 1 else "shows no clear change with"
            verdict = True if lower > 1 else False if upper < 1 else None
            yield Sentence.on("wear", verdict, f"The {subject} {trend} age: the shape is {findings.shown('shape')}.")

    def hardly_ages(self, findings: Findings) -> np.ndarray:
        return np.abs(self.model.shape - 1) < np.fmax(0.2, 2 * findings.stderr["shape"])


@narrator_of.register(PiecewiseWeibull)
class PiecewiseWeibullNarrator(LawNarrator[PiecewiseWeibull]):
    def trend(self, findings: Findings, subject: str = "hazard") -> Iterator[str]:
        model = self.model
        if (model.pieces or 0) > 1:
            first, *later = ("rises" if shape > 1 else "falls" for shape in model.shape[np.isfinite(model.shape)])
            turns = zip(model.change_points, later, strict=False)
            changes = (f", then from age {age:.4g} {word}" for age, word in turns)
            yield f"The {subject} {first}{''.join(changes)}."

    def note_keys(self, findings: Findings, groups: Groups) -> None:
        return None

    def notes(self, findings: Findings) -> Iterator[str]:
        yield from super().notes(findings)
        if findings.status == "too_little_data":
            yield "Every piece needs failures in it. Use fewer pieces, or other change points."
        if findings.status == "converged" and findings.space["change_points"].derived:
            count = 1 + int(np.sum(np.isfinite(self.model.change_points)))
            yield (
                f"The hazard has {count} piece{'s' * (count > 1)}. Standard errors and intervals take the pieces and "
                "their change points as known: they allow for neither the search nor the choice, and so are too narrow."
            )


def lives_in_words(findings: Findings) -> str:
    assert findings.b_lives is not None
    lives = findings.b_lives([10.0, 50.0])
    b10, median = (with_range(each, unit=unit_of(findings.data)) for each in zip(*lives, strict=True))
    parts = "parts" if findings.data.covariates is None else "parts with average covariates"
    return f"A tenth of {parts} fail by age {b10}, and half by {median}.{extrapolated(lives.estimate, findings.data)}"


def extrapolated(lives: Float[np.ndarray, "2"], data: Data) -> str:
    beyond = int(np.sum(lives > (oldest := data.unit_ends().max())))
    which = ("", "The second is an extrapolation", "Both are extrapolations")[beyond]
    return f" {which}: the oldest part seen is {shown(oldest, 4)}{unit_of(data)}." if beyond else ""


def why_unbounded(data: Lifetimes) -> str:
    at_zero = np.asarray(data.failed) & ~data.intervals & (np.asarray(data.time) == 0) & (data.counts > 0)
    if at_zero.any():
        return (
            f"The failure at time 0 ({data.place(int(np.argmax(at_zero)))}) makes the likelihood unbounded. Give it "
            "as an interval from 0 to the clock's resolution, or leave out parts that were dead on arrival."
        )
    return (
        "The likelihood has no maximum: it keeps rising as the law closes in on one age or spreads without limit. "
        "Failures at two or more distinct ages, or a fixed shape, would settle it."
    )

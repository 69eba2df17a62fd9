"""What `plan_test` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from ...wording import shown


class LargeSample(NamedTuple):
    """The plan from the expected information. The standard error is on the scale of the link."""

    parts: int
    until: float | None
    precision: float
    stderr: float


class Simulated(NamedTuple):
    """A plan's tests, simulated and fitted. A test without an estimate counts as infinitely imprecise.

    Attributes:
        parts: On test.
        until: The age at which it stops.
        precision: The median over the tests, from the estimate to its upper bound.
        lower_precision: The same from the lower bound to the estimate.
        precision_90: What nine tests in ten reach.
        coverage: The share of the tests with an estimate whose bounds hold the truth.
        coverage_mcse: Its Monte Carlo error.
        no_estimate: The share of tests without an estimate, or without bounds.
        replications: The tests simulated.
    """

    parts: int
    until: float | None
    precision: float
    lower_precision: float
    precision_90: float
    coverage: float
    coverage_mcse: float
    no_estimate: float
    replications: int


class Stress(NamedTuple):
    """One level of an accelerated test: its `column` and `value`, and the `share` of the `parts` that go there."""

    column: str
    value: float
    share: float
    parts: int
    expected_failures: float


def size_in_words(parts: int, until: float | None) -> str:
    return f"{parts:,} part{'s' * (parts != 1)} {'to failure' if until is None else f'to age {shown(until)}'}"


@dataclass(frozen=True)
class PrecisionPlan:
    """A life test that estimates a quantity.

    Attributes:
        parts: To put on test.
        until: The age at which it stops; None to run every part to failure.
        quantity: Its name.
        value: What it is if the model is true.
        link: "log" if precision is a factor, "logit" if a factor on the odds, and "identity" if a difference.
        precision: The one wanted, if any.
        level: Of the two-sided bounds.
        expected_failures: If the model is true.
        large_sample: The answer of the normal approximation.
        simulated: How this plan fares with a fit's own bounds; None if that was not asked for.
        first_simulated: How the large-sample plan fares.
        assumptions: In sentences.
        stresses: The levels of an accelerated test, the mildest first.
    """

    parts: int
    until: float | None
    quantity: str
    value: float
    link: str
    precision: float | None
    level: float
    expected_failures: float
    large_sample: LargeSample
    simulated: Simulated | None
    first_simulated: Simulated | None
    assumptions: list[str]
    stresses: tuple[Stress, ...] = ()

    def _width(self, precision: float) -> str:
        if precision == float("inf"):
            return "no bound"
        form = {"log": "a factor of {}", "logit": "a factor of {} on the odds", "identity": "{}"}[self.link]
        return form.format(shown(precision, 4))

    def summary(self) -> str:
        """Returns the plan, its check and its assumptions, in sentences."""
        normal, found, first = self.large_sample, self.simulated, self.first_simulated
        aim = f"Aim: {self.quantity}, about {shown(self.value, 4)}, with {100 * self.level:g}% bounds"
        lines = [
            f"Test {size_in_words(self.parts, self.until)}; expect {shown(self.expected_failures, 3)} failures.",
            *(
                f"- {each.parts:,} at {each.column} = {shown(each.value, 4)}, with {shown(each.expected_failures, 3)} "
                "failures"
                for each in self.stresses
            ),
            aim + ("." if self.precision is None else f", the upper within {self._width(self.precision)}."),
            f"Large-sample answer: {size_in_words(normal.parts, normal.until)}, for {self._width(normal.precision)}.",
        ]
        if first is not None and first != found:
            lines.append(
                f"That fell short in simulation ({self._width(first.precision)}, coverage {first.coverage:.1%}, "
                f"{first.no_estimate:.1%} without an estimate), so the plan was enlarged."
            )
        if found is None:
            lines.append("The plan was not checked by simulation; with few failures it can be far too small.")
        else:
            lines += [
                f"In {found.replications:,} simulated tests, the upper bound was within {self._width(found.precision)} "
                f"in half, and {self._width(found.precision_90)} in nine of ten.",
                f"The lower bound was within {self._width(found.lower_precision)} in half.",
                f"The bounds held the truth in {found.coverage:.1%} (± {found.coverage_mcse:.1%}); "
                f"{found.no_estimate:.1%} of tests had no estimate.",
            ]
        return "\n".join([*lines, *self.assumptions]).replace("was within no bound", "was missing")


@dataclass(frozen=True)
class Demonstration:
    """A test that is passed with at most `failures` failures.

    Attributes:
        parts: To put on test.
        until: The age at which it stops.
        failures: The most that are allowed.
        quantity: Its name.
        value: What it is if the model is true.
        demonstrate: The least value that a pass shows.
        level: The one-sided confidence wanted.
        consumer_risk: The chance that parts which only just meet the requirement pass; at most 1 - `level`.
        pass_probability: The chance of passing if the model is true.
        simulated_pass: The share of simulated tests that passed, if any were simulated.
        replications: Their number.
        assumptions: In sentences.
    """

    parts: int
    until: float
    failures: int
    quantity: str
    value: float
    demonstrate: float
    level: float
    consumer_risk: float
    pass_probability: float
    simulated_pass: float | None
    replications: int
    assumptions: list[str]

    def summary(self) -> str:
        """Returns the plan, its risks and its assumptions, in sentences."""
        allowed = f"at most {self.failures:,} failure{'s' * (self.failures > 1)}" if self.failures else "no failure"
        check = (
            "" if self.simulated_pass is None else f" ({self.simulated_pass:.1%} of {self.replications:,} simulated)"
        )
        lines = [
            f"Test {size_in_words(self.parts, self.until)}; pass with {allowed}.",
            f"A pass shows with {100 * self.level:g}% confidence that {self.quantity} is at least "
            f"{self.demonstrate:.10g}.",
            f"If the model is true, it is {shown(self.value)}, and the chance of passing is "
            f"{self.pass_probability:.1%}{check}.",
        ]
        if self.value <= self.demonstrate:
            lines.append("The model itself does not exceed the requirement, so no test is likely to be passed.")
        elif self.parts == self.failures + 1 and self.consumer_risk < (1 - self.level) / 2:
            lines.append("The test is longer than even the fewest parts need. Give the parts, to find its duration.")
        elif self.pass_probability < 0.8:
            lines.append(
                "Good parts often fail this test. A larger one that allows more failures is passed more often."
            )
        return "\n".join([*lines, *self.assumptions])

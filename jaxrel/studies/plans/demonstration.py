"""Demonstration tests. With the shape known, the number of failures is binomial, so the plan is exact."""

import functools

import numpy as np
from scipy import special

from ...data import Lifetimes
from ...errors import InputError, check_count
from ...inference.bootstrap import Replications, measured
from ...inference.replication import Sources
from ...models.base.model import Model
from ...runtime.jobs import Resources
from ..estimands import Estimand
from .precision import MOST_PARTS, check_simulable, failing_share, least_count, rounded_up
from .results import Demonstration


def _just_good_enough(model: Model, target: Estimand, required: float) -> float:
    """The factor on all lives at which the quantity equals the requirement."""
    if target.is_reliability:
        if not 0 < required < 1:
            raise InputError(f"a reliability to demonstrate must lie between 0 and 1, not {required!r}")
        return float(target.argument[0] / model.life().quantile(1 - required))
    if not 0 < required < np.inf:
        raise InputError(f"demonstrate must be a positive number, not {required!r}")
    value = target.of(model)
    if not (0 < value < np.inf and np.isclose(target.of(model.stretched(2.0)), 2 * value, rtol=1e-6, atol=0)):
        raise InputError(
            f"a demonstration is of a reliability, or of a finite time such as a B-life; {target.name} is neither"
        )
    return required / value


def _passing(failures: int, parts: int, share: float) -> float:
    """The binomial distribution function."""
    return float(special.betaincc(failures + 1, parts - failures, share))


def _passed(failures: int, drawn: Replications) -> np.ndarray:
    assert isinstance(drawn.data, Lifetimes)
    return drawn.groups.reduce(drawn.data.counts * drawn.data.failed) <= failures


def demonstration(
    model: Model,
    target: Estimand,
    required: float,
    parts: int | None,
    until: float | None,
    failures: int,
    level: float,
    replications: int,
    seed: int,
) -> Demonstration:
    check_count("failures", failures, least=0)
    if (parts is None) == (until is None):
        raise InputError("a demonstration needs either until (to find the parts) or parts (to find the duration)")
    life, factor = model.life(), _just_good_enough(model, target, required)
    if not np.isclose(failing_share(model, float(life.quantile(0.5))), 0.5, rtol=1e-6):
        raise InputError(f"a demonstration counts every failure, and {model.name} hides some; give the law of life")

    def share(age: float) -> float:
        """Of parts that only just meet the requirement."""
        return float(-np.expm1(-life.cumulative_hazard(age / factor)))

    if until is not None:
        failing = share(until)
        parts = least_count(lambda n: _passing(failures, n, failing) <= 1 - level, failures + 1)
        if parts is None:
            raise InputError(f"a test to age {until:g} would need over {MOST_PARTS:,} parts; test for longer")
    else:
        assert parts is not None
        if parts <= failures:
            raise InputError(f"a test that allows {failures} failures needs more than {parts} parts")
        until = rounded_up(factor * float(life.quantile(special.betaincinv(failures + 1, parts - failures, level))), 5)

    simulated = None
    if replications:
        check_simulable(parts)
        sources, passed = Sources.of(model, model.plan(parts=parts, until=until)), functools.partial(_passed, failures)
        simulated = float(measured(passed, sources, np.zeros(1, int), range(replications), seed, Resources()).mean())
    assumptions = [f"Assumed: the shape of {model} is known, and only its time scale is in doubt."]
    is_b_life = target.name.startswith("b_life(")
    if until == (target.argument[0] if target.is_reliability else required if is_b_life else None):
        assumptions.append("The test ends at the age of the requirement, so the confidence holds for any shape.")
    else:
        assumptions.append("With another shape the confidence can be lower: try the least and the greatest likely.")
    return Demonstration(
        parts=parts,
        until=until,
        failures=failures,
        quantity=target.name,
        value=target.of(model),
        demonstrate=required,
        level=level,
        consumer_risk=_passing(failures, parts, share(until)),
        pass_probability=_passing(failures, parts, failing_share(model, until)),
        simulated_pass=simulated,
        replications=replications,
        assumptions=assumptions,
    )

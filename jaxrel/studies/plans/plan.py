"""`plan_test`: how many parts to test, or for how long."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

from ...data import Lifetimes
from ...errors import InputError, check_choice, check_count, check_level
from ...inference.bootstrap import check_replications
from ...inference.bounds import METHODS, Request
from ...inference.expected import is_exact
from ...inference.quantities import Function
from ...models.base.model import Model
from ...models.wrappers.regression import regression_in
from ...results.fit import check_host_call
from ...results.result import Fit
from ..estimands import estimand
from ..study import as_reported
from .accelerated import AcceleratedPlanner, at_use
from .demonstration import demonstration
from .precision import Planner
from .results import Demonstration, PrecisionPlan

FEWEST_REPLICATIONS = 40
BOOTSTRAP = 199  # for each simulated test's calibration; more would only smooth what the median smooths anyway


def _check_above(name: str, value: object, least: float) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Real) or not least < float(value) < math.inf
    ):
        raise InputError(f"{name} must be one finite number above {least:g}, not {value!r}")


def _one_model(model: Model | Fit) -> Model:
    if isinstance(model, Fit):
        if len(model) != 1 or model.status != "converged":
            raise InputError("a plan starts from one converged fit, or from a filled model")
        model = model.model
    check_host_call("plan_test", model)
    return model


def _checked_truth(model: Model) -> Model:
    model.require_filled()
    if model.reads is not Lifetimes or not is_exact(model, plan := model.plan(parts=1, until=1.0)):
        raise InputError(
            f"plan_test is for independent parts that fail once, which {model.name} does not describe; "
            "see expected_information and study"
        )
    model.meet(Lifetimes(1.0))  # which refuses arrays of laws
    return as_reported(model, plan)


def plan_test(
    model: Model | Fit,
    quantity: str | Function,
    precision: float | None = None,
    *,
    parts: int | None = None,
    until: float | None = None,
    level: float = 0.95,
    known: str | Sequence[str] = (),
    link: str | None = None,
    demonstrate: float | None = None,
    failures: int = 0,
    interval: str = "auto",
    replications: int = 500,
    seed: int = 0,
    use: Mapping[str, float] | None = None,
    harshest: Mapping[str, float] | None = None,
    levels: int = 2,
) -> PrecisionPlan | Demonstration:
    """How many parts a life test needs (given `until`), or how long it must run (given `parts`).

    The large-sample plan is simulated and fitted, and is enlarged until half of the tests reach the `precision`, at
    most 5% have no estimate, and the bounds hold their level. With `demonstrate`, the plan is a test to be passed.

    Args:
        model: A filled model of lives, or a fit: the best guess of the truth.
        quantity: A parameter's label, "b_life(10)", "reliability(500)", "mean", or a function of the model.
        precision: The upper bound over the estimate. For a probability it is that ratio of the odds, and for a real
            quantity the upper bound less the estimate. Leave it out to assess given `parts` and `until`.
        parts: On test.
        until: The age at which the test stops. With neither this nor `parts`, every part runs to failure.
        level: Of two-sided bounds; in a demonstration, the one-sided confidence.
        known: Parameters that the fit will hold at the model's values.
        link: Whether a function is positive ("log", the default), a probability ("logit") or real ("identity").
        demonstrate: In place of a precision, the least value of the quantity that a pass is to show.
        failures: The most that a demonstration allows.
        interval: The method of the fit's bounds, as for `confint`.
        replications: The tests to simulate for each size tried; 0 for no check.
        seed: Of the simulation.
        use: For an accelerated test of a `Regression`, its stress in use, as in `{"celsius": 50}`. The quantity is for
            that; and so is the base, if the model has met no data.
        harshest: Likewise the most that parts can take and still fail as they would in use.
        levels: Of stress: 2 for the least variance; or 3, with a fifth of the parts halfway, to check the relation.

    Returns:
        The plan, with its `parts`, `until` and `summary()`.
    """
    truth, stress = _one_model(model), None
    if use is not None or harshest is not None or levels != 2 or regression_in(truth) is not None:
        truth, *stress = at_use(truth, use, harshest)
        _checked_truth(truth.base)
        check_choice("levels", levels, (2, 3))
        if demonstrate is not None:
            raise InputError("a demonstration is at one stress: plan it for model.at(...), without use and harshest")
    else:
        truth = _checked_truth(truth)
    check_level(level)
    check_choice("interval", interval, METHODS)
    check_count("replications", replications, least=0)
    check_replications(replications or 1, seed)
    if 0 < replications < FEWEST_REPLICATIONS:
        raise InputError(f"a check needs at least {FEWEST_REPLICATIONS} replications; give 0 for none")
    _check_above("until", until, 0)
    _check_above("demonstrate", demonstrate, 0)
    until = None if until is None else float(until)
    if parts is not None:
        check_count("parts", parts)
        parts = int(parts)
    target, known = estimand(truth, quantity, link), [known] if isinstance(known, str) else list(known)
    for name in known:
        check_choice("known", name, tuple(truth.values()))
    if demonstrate is not None:
        if precision is not None or known or interval != "auto":
            raise InputError("a demonstration takes no precision, interval or known: its shape is always known")
        return demonstration(truth, target, float(demonstrate), parts, until, failures, level, replications, seed)
    if failures != 0:
        raise InputError("failures is the number that a demonstration allows, and goes with demonstrate")
    if precision is None and parts is None:
        raise InputError("give a precision to reach, a value to demonstrate, or the parts of a plan to assess")
    if precision is not None and parts is not None and until is not None:
        raise InputError("give parts or until, and the other is found; or leave out precision to assess that plan")
    _check_above("precision", precision, 0 if target.link == "identity" else 1)

    # No fit within a simulation searches for change points.
    known += [slot.name for slot in truth.skeleton().slots() if slot.searched]
    free = truth.freed().with_values({name: truth.values()[name] for name in known})
    request = Request(level, interval, "both", max(BOOTSTRAP, math.ceil(8 / (1 - level))), seed + 1)
    given, longer = (truth, free, target, request, replications, seed), parts is not None
    planner = Planner(*given) if stress is None else AcceleratedPlanner(*given, *stress, levels)  # type: ignore[arg-type, call-arg]
    if precision is not None:
        if parts is None:
            parts = planner.parts_for(precision, until)
        else:
            until = planner.duration_for(precision, parts)
    assert parts is not None
    normal = planner.large_sample(parts, until)
    found = first = planner.simulate(parts, until) if replications else None
    if first is not None and precision is not None:
        found = planner.enlarged(first, precision, longer)
        parts, until = found.parts, found.until
    held = [slot.name for slot in free.slots() if not any(slot.free)]
    law = planner.truth.base if isinstance(planner, AcceleratedPlanner) else truth
    assumptions = [f"Assumed: lives follow {law}" + (f", and the fit holds {', '.join(held)}." if held else ".")]
    assumptions += planner.assumptions() if isinstance(planner, AcceleratedPlanner) else []
    return PrecisionPlan(
        parts=parts,
        until=until,
        quantity=target.name,
        value=target.of(truth),
        link=target.link,
        precision=precision,
        level=level,
        expected_failures=planner.expected_failures(parts, until),
        large_sample=normal,
        simulated=found,
        first_simulated=first,
        assumptions=assumptions,
        stresses=planner.stresses(parts, until),
    )

"""Choosing between models: nested tests, and the number of hidden states."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Int
from scipy import special

from ..data import Events, Lifetimes
from ..data.calendar import as_recorded
from ..data.groups import group_by
from ..data.table import evolve
from ..errors import InputError, check_choice, check_count, check_level, check_limit
from ..inference.bootstrap import likelihood_ratio_test
from ..inference.bounds import can_calibrate
from ..inference.fitted import Fitted
from ..inference.goodness import misfit_after_pm
from ..inference.levels import level_tests
from ..inference.wald import TestResult
from ..laws.law import Law
from ..models.base.model import Model
from ..models.hidden.markov_switching import MarkovSwitching
from ..models.hidden.markov_wald import smallest_wald
from ..models.wrappers.frailty import Frailty
from ..results.fit import fit
from ..results.result import Fit
from ..results.saving.identity import fingerprint

COULD_BE_UNITS = (
    "With one cause, the units differ more than chance allows. The further causes may stand for that, and be spurious: "
    "select again with frailty=True (--frailty), which uses Frailty."
)


def _check_fits(test: str, *fits: object) -> None:
    for each in fits:
        if not isinstance(each, Fit):
            raise InputError(f"{test} takes the result of jaxrel.fit, not {type(each).__name__}")
        if each._errors.from_draws:
            raise InputError(f"{test} compares maxima of the likelihood, so it takes plain fits, not a {each._noun}")


def check_nested(null: Model, alternative: Model) -> None:
    if null.space().size >= alternative.space().size or not alternative.includes(null):
        hint = " Are they the wrong way round?" if null.space().size > alternative.space().size else ""
        raise InputError(
            f"the models are not nested: {null} is not a special case of {alternative}.{hint} See compare."
        )


def _with_diagnostics(fit: Fit, result: TestResult) -> TestResult:
    """With the fit's cautions about what could pass for a finding, added to any note."""
    own = np.broadcast_to("" if result.note is None else result.note, len(fit))
    notes = [" ".join([note, *fit._diagnostics.in_words(group)]).strip() for group, note in enumerate(own)]
    return fit._shaped_test(dataclasses.replace(result, note=np.array(notes)))


def lr_test(
    null: Fit, alternative: Fit, *, replications: int = 999, seed: int = 0, enough: int | None = None
) -> TestResult:
    """A likelihood-ratio test whose null law comes from a parametric bootstrap, so it holds where χ² does not.

    Args:
        null: The fit of a special case.
        alternative: The fit of the wider model, to the same data.
        replications: The data sets to simulate.
        seed: Of the simulation.
        enough: A group stops once so many have reached its statistic. Its p-value stays exact, and is coarse only
            where it is large.

    Returns:
        The statistic and its p-value, for each group.
    """
    _check_fits("lr_test", null, alternative)
    small, large = null._fitted, alternative._fitted
    if isinstance(small.data, Lifetimes) and isinstance(large.data, Lifetimes) and large.data.part is not None:
        spells = large.model.meet(small.data)[1]  # its lives are cut where its covariates change
        small = dataclasses.replace(small, data=spells, groups=group_by(spells, null.by)[0])
    one, other = (evolve(as_recorded(each.data), covariates=None, batch=None) for each in (small, large))
    if fingerprint(one, small.groups) != fingerprint(other, large.groups):
        raise InputError("the two fits are of different data, or of different groups")
    check_nested(small.model, large.model)
    if large.data.covariates is not None or large.data.batch is not None or large.data.rows != small.data.rows:
        # In the larger model's form, the null's replications carry its covariates, batches and assumed PMs.
        small = large.refitted(large.model.restated(small.model) or small.model)
    df = np.atleast_1d(alternative.df - null.df)
    if isinstance(large.data, Lifetimes) and large.data.part is not None and can_calibrate(large.model):
        # Such lives cannot be simulated, but with no boundary in the way the ratio has its usual law.
        statistic = np.maximum(2 * (large.arrays["loglik"] - small.arrays["loglik"]), 0)
        return null._shaped_test(TestResult("chi-square", statistic, special.chdtrc(df, statistic), df))
    return null._shaped_test(
        dataclasses.replace(likelihood_ratio_test(small, large, replications, seed, enough), df=df)
    )


def equal_shape_test(fit: Fit) -> TestResult:
    """Is the shape the same at each level of the covariates, as a regression assumes?

    It compares a law for each level with one shape and a scale for each. With few failures at a level, its χ²
    p-value errs on the side of doubt.

    Args:
        fit: One fit of a lifetime law with covariates that take a few values, as in an accelerated test.

    Returns:
        The likelihood ratio and its p-value.
    """
    _check_fits("equal_shape_test", fit)
    if fit.by is not None:
        raise InputError("equal_shape_test is of one fit; choose a group with fits[name]")
    found = level_tests(fit._fitted).shape
    return fit._shaped_test(found)


def independence_test(
    fit: Fit, *, method: str = "bootstrap", replications: int = 999, seed: int = 0, enough: int | None = None
) -> TestResult:
    """Would a plain mixture do? Tests that every row of a Markov switching fit's `transition` is the same.

    Args:
        fit: The fit.
        method: "bootstrap", or the published "wald" test.
        replications: The data sets to simulate.
        seed: Of the simulation.
        enough: A group stops once so many have reached its statistic. Its p-value stays exact, and is coarse only
            where it is large.

    Returns:
        The statistic and its p-value, for each group.
    """
    _check_fits("independence_test", fit)
    check_choice("method", method, ("bootstrap", "wald"))
    if (case := fit._fitted.model.special_cases().get("independent")) is None:
        raise InputError(
            "the independence test needs a markov-switching fit with two or more states and a free transition"
        )
    if method == "wald" and case.restriction is not None:
        return fit.wald_test(case.restriction)
    if case.obstacle:
        raise InputError(f"the bootstrap independence test {case.obstacle}")
    null = fit._fitted.refitted(case.model)
    return _with_diagnostics(fit, likelihood_ratio_test(null, fit._fitted, replications, seed, enough))


def pm_test(
    fit: Fit,
    null: str = "useless",
    *,
    replications: int = 999,
    seed: int = 0,
    enough: int | None = None,
    break_ties: bool = True,
) -> TestResult:
    """Does PM do anything (null "useless": its effect is 0)? Is it always perfect (null "perfect": its effect is 1)?

    The statistic is the likelihood ratio. It is 0 whenever the estimate is the null value, as it is in up to 99% of
    null samples. So that the test holds its level, such ties are broken by how far the failures soon after PMs depart
    from what the null expects: a small p-value beside a statistic of 0 speaks of an effect other than renewal. With
    `break_ties=False` a statistic of 0 has a p-value of 1, and the test can reject less often than its level.

    Args:
        fit: A fit that estimates the effect of PM.
        null: "useless" or "perfect".
        replications: The data sets to simulate.
        seed: Of the simulation.
        enough: A group stops once so many have reached its statistic. Its p-value stays exact, and is coarse only
            where it is large.
        break_ties: Whether to rank statistics of 0 by the second statistic.

    Returns:
        The statistic and its p-value, for each group.
    """
    _check_fits("pm_test", fit)
    check_choice("null", null, ("useless", "perfect"))
    refusal = "the PM tests need a fit that estimates the effect of PM, such as brown-proschan's perfect_pm"
    title, held = _held_at(fit, null, refusal)
    tie_break = misfit_after_pm if break_ties else None
    result = likelihood_ratio_test(held, fit._fitted, replications, seed, enough, tie_break)
    excess = np.where(np.isnan(held.arrays["loglik"]), np.nan, held.diagnostic(misfit_after_pm))
    by_tie = break_ties & (result.statistic == 0)
    notes = [_in_words(title, each) if tied else "" for tied, each in zip(by_tie, excess, strict=True)]
    return _with_diagnostics(fit, dataclasses.replace(result, second_statistic=excess, note=np.array(notes)))


def repair_test(
    fit: Fit, null: str = "useless", *, replications: int = 999, seed: int = 0, enough: int | None = None
) -> TestResult:
    """Does a repair do more than restart the unit (null "useless")? Does it always renew it (null "perfect")?

    Args:
        fit: A fit that estimates the effect of repairs.
        null: "useless" or "perfect".
        replications: The data sets to simulate.
        seed: Of the simulation.
        enough: As for `pm_test`.

    Returns:
        The likelihood ratio and its p-value, for each group.
    """
    _check_fits("repair_test", fit)
    check_choice("null", null, ("useless", "perfect"))
    _, held = _held_at(fit, f"{null} repair", "the repair tests need a fit that estimates the effect of repairs")
    return _with_diagnostics(fit, likelihood_ratio_test(held, fit._fitted, replications, seed, enough))


def population_test(fit: Fit, *, replications: int = 999, seed: int = 0, enough: int | None = None) -> TestResult:
    """Would one population do? A small p-value says that the lot is mixed.

    Args:
        fit: A fit of `MixedPopulation`.
        replications: The data sets to simulate from the single law.
        seed: Of the simulation.
        enough: As for `pm_test`.

    Returns:
        The likelihood ratio and its p-value, for each group. A mixture that finds only spikes has a ratio of 0.
    """
    _check_fits("population_test", fit)
    if (case := fit._fitted.model.special_cases().get("one population")) is None:
        raise InputError("the test needs a mixed-population fit with free shares, and no value given for one law alone")
    single = fit._fitted.refitted(case.model)
    return fit._shaped_test(likelihood_ratio_test(single, fit._fitted, replications, seed, enough))


def _held_at(fit: Fit, name: str, refusal: str) -> tuple[str, Fitted]:
    """A special case's title and fit, which has no likelihood in groups where no event shows what it holds."""
    case = fit._fitted.model.special_cases().get(name)
    if case is None or case.model.space().size >= fit._space.size:
        raise InputError(refusal)
    held = fit._fitted.refitted(case.model)
    tested = fit._space.estimated & ~held.problem.space.estimated
    return case.title, _skipping(held, np.isnan(fit._fitted.values[:, tested]).any(axis=1))


def _skipping(null: Fitted, groups: Bool[np.ndarray, "groups"]) -> Fitted:
    """With a log-likelihood of NaN in these groups, so that the bootstrap passes them over."""
    return dataclasses.replace(null, arrays=null.arrays | {"loglik": np.where(groups, np.nan, null.arrays["loglik"])})


def _in_words(null: str, excess: float) -> str:
    return (
        f'The best fit is "{null}" itself, so the statistic is 0, and the p-value rests on a second one: soon after '
        f"PMs there are {'more' if excess > 0 else 'fewer'} failures than that predicts, by {abs(excess):.1f} standard "
        "deviations. That says nothing about whether PMs renew."
    )


@dataclasses.dataclass(frozen=True)
class Selection:
    """The number of causes in each group.

    Attributes:
        method: How it was chosen.
        states: The number; 0 for a group with no fit at all.
        groups: Their names.
        fits: By number of states.
        tests: Entry k tests k - 1 states against k. It is NaN for groups that had already stopped or cannot support k
            states.
    """

    method: str
    states: Int[np.ndarray, "*groups"] | int
    groups: list[str] | None
    fits: dict[int, Fit]
    tests: dict[int, TestResult]

    @functools.cached_property
    def notes(self) -> list[str] | list[list[str]]:
        """Cautions that the causes found may be spurious: a list, or one list per group."""
        states = np.atleast_1d(self.states)
        notes = [self.fits[k]._diagnostics.in_words(group) if k else [] for group, k in enumerate(states)]
        if not self.fits[1]._fitted.has_frailty:
            for group in np.flatnonzero((states > 1) & self.fits[1]._diagnostics.unlike):
                notes[group] = notes[group] or [COULD_BE_UNITS]
        return self.fits[1]._shaped(notes)

    def to_frame(self) -> pl.DataFrame:
        """Returns a row for each group, with its tests."""
        columns = {"group": pl.Series(self.groups or [None], dtype=pl.String), "states": np.atleast_1d(self.states)}
        for k, test in self.tests.items():
            columns[f"statistic {k - 1} v {k}"] = np.atleast_1d(test.statistic)
            columns[f"p {k - 1} v {k}"] = np.atleast_1d(test.p_value)
        return pl.DataFrame(columns)


def published_statistic(fitted: Fit) -> np.ndarray:
    assert isinstance(fitted.data, Events)
    return smallest_wald(fitted._unit_model, fitted.data, fitted._fitted.groups, np.atleast_2d(fitted.params["rate"]))


def enough_to_accept(level: float, replications: int) -> int:
    """Once this many replications reach the statistic, the rest cannot bring the p-value down to `level`."""
    return int(level * (replications + 1) + 1e-9) + 1


def _step_up(
    method: str, small: Fit, large: Fit, going: np.ndarray, replications: int, seed: int, enough: int | None
) -> TestResult:
    going = going & large._fitted.converged
    if method == "bic":
        return TestResult(method, np.where(going, small.bic - large.bic, np.nan), np.full(len(going), np.nan))
    if method == "wald":
        statistic = np.where(going, published_statistic(large), np.nan)
        return TestResult(method, statistic, special.chdtrc(1, statistic), np.ones(len(going), int))
    return likelihood_ratio_test(_skipping(small._fitted, ~going), large._fitted, replications, seed, enough)


def select_states(
    data: Events,
    *,
    by: str | None = None,
    method: str = "bootstrap",
    level: float = 0.05,
    max_states: int = 4,
    lifetime: Law | None = None,
    model: Callable[[int], Model] | None = None,
    frailty: bool = False,
    replications: int = 999,
    stop_early: bool = True,
    seed: int = 0,
    **options: Any,
) -> Selection:
    """The number of hidden causes, or of states of health: from one, add a state for as long as a test at `level` asks
    for it.

    Args:
        data: The log, without recorded causes.
        by: "unit" or a column, for a choice in each group.
        method: "bootstrap" (likelihood ratio; holds its level), "wald" (the published test; raises many false alarms)
            or "bic".
        level: The rate of false alarms.
        max_states: The most to try.
        lifetime: The law of a gap; exponential by default.
        model: In place of Markov switching, a function from a number of states to a model, such as `HiddenHealth`.
        frailty: Whether units may differ too, as in `Frailty`.
        replications: Of each bootstrap.
        stop_early: Whether a bootstrap ends once it can no longer reject.
        seed: Of the starts and the bootstraps.
        **options: For `fit`.

    Returns:
        The `states`, with the `fits` and `tests` behind them.
    """
    check_choice("method", method, ("bootstrap", "wald", "bic"))
    check_level(level)
    check_count("max_states", max_states)
    check_limit("states", max_states)
    if method == "wald" and (frailty or (lifetime is not None and not lifetime.memoryless)):
        raise InputError("the published Wald test is for exponential lives, without frailty")
    if method == "bootstrap" and level * (replications + 1) < 1:
        raise InputError(f"{replications} replications can never reject at level {level}")
    if model is not None and (
        method == "wald" or lifetime is not None or isinstance(model, Model) or not callable(model)
    ):
        raise InputError("model must be a function of the number of states, without lifetime or the Wald test")
    if model is None and isinstance(data, Events) and data.cause is not None:
        raise InputError("select_states counts hidden causes; read the log with cause=None (--cause none)")
    enough = enough_to_accept(level, replications) if stop_early else None

    def fitted(states: int) -> Fit:
        own = MarkovSwitching(states, lifetime) if model is None else model(states)
        return fit(Frailty(own) if frailty else own, data, by=by, seed=seed, **options)

    fits, tests = {1: fitted(1)}, {}
    going = fits[1]._fitted.converged
    states = going.astype(int)
    for k in range(2, max_states + 1):
        if not going.any():
            break
        fits[k] = fitted(k)
        test = _step_up(method, fits[k - 1], fits[k], going, replications, seed, enough)
        going = test.statistic > 0 if method == "bic" else test.p_value <= level
        states, tests[k] = states + going, fits[k]._shaped_test(test)
    return Selection(method, states if by is not None else int(states[0]), fits[1].groups, fits, tests)

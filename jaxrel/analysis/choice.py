"""Choosing between models: nested tests, and the number of hidden states."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from ..data import Events
from ..data.kinds import FAILURE
from ..data.table import evolve
from ..errors import InputError, check_choice, check_count, check_level, check_limit
from ..inference.bootstrap import likelihood_ratio_test
from ..inference.fitted import Fitted
from ..inference.goodness import misfit_after_pm
from ..inference.nesting import check_nested
from ..inference.wald import TestResult
from ..laws.law import Law
from ..models.brown_proschan import BrownProschan
from ..models.markov_switching import MarkovSwitching
from .fit import fit
from .records import fingerprint
from .result import Fit

if TYPE_CHECKING:
    import polars as pl


def _check_fits(test: str, *fits: Any) -> None:
    for each in fits:
        if not isinstance(each, Fit):
            raise InputError(f"{test} takes the result of jaxrel.fit, not {type(each).__name__}")


def lr_test(
    null: Fit, alternative: Fit, *, replications: int = 999, seed: int = 0, enough: int | None = None
) -> TestResult:
    """A likelihood-ratio test whose null law comes from a parametric bootstrap, so it holds where χ² does not.

    With `enough`, a group's bootstrap stops once that many replications have reached its statistic: the p-value stays
    exact, and is coarse only where it is large.
    """
    _check_fits("lr_test", null, alternative)
    small, large = null._fitted, alternative._fitted
    if len({fingerprint(evolve(each.data, covariates=None), each.groups) for each in (small, large)}) > 1:
        raise InputError("the two fits are of different data, or of different groups")
    check_nested(small.model, large.model)
    if large.data.covariates is not None:
        small = _with_covariates_of(small, large)
    result = likelihood_ratio_test(small, large, replications, seed, enough)
    return null._shaped_test(dataclasses.replace(result, df=np.atleast_1d(alternative.df - null.df)))


def _with_covariates_of(small: Fitted, large: Fitted) -> Fitted:
    """The null as the larger regression with coefficients at zero, so its replications carry the covariates."""
    wide: Any = large.model
    held = np.where(small.problem.space.estimated, None, small.values[0])
    terms = getattr(small.model, "terms", [])
    own = dict(zip(terms, held[len(held) - len(terms) :], strict=True))
    model = evolve(wide, base=getattr(small.model, "base", small.model)).holding(
        coefficient=[own.get(t, 0.0) for t in wide.terms]
    )
    return large.refitted(model)


def independence_test(
    fit: Fit, *, method: str = "bootstrap", replications: int = 999, seed: int = 0, enough: int | None = None
) -> TestResult:
    """Would a plain mixture do? Tests that every row of a Markov switching fit's `transition` is the same."""
    _check_fits("independence_test", fit)
    check_choice("method", method, ("bootstrap", "wald"))
    model = fit._fitted.model
    if not isinstance(model, MarkovSwitching) or model.states < 2 or not all(model.space()["transition"].free):
        raise InputError(
            "the independence test needs a markov-switching fit with two or more states and a free transition"
        )
    if method == "wald":
        return fit.wald_test(lambda each: jnp.diff(each.transition[:, :-1], axis=0))
    if model.initial is not None:
        raise InputError("the bootstrap independence test needs initial to be free or stationary")
    null = fit._fitted.refitted(MarkovSwitching(model.states, model.lifetime, "independent"))
    return fit._shaped_test(likelihood_ratio_test(null, fit._fitted, replications, seed, enough))


def pm_test(
    fit: Fit,
    null: str = "useless",
    *,
    replications: int = 999,
    seed: int = 0,
    enough: int | None = None,
    break_ties: bool = True,
) -> TestResult:
    """Does PM do anything (null "useless": perfect_pm is 0)? Is it always perfect (null "perfect": perfect_pm is 1)?

    The statistic is the likelihood ratio. It is 0 whenever the estimate is the null value, as it is in up to 99% of
    null samples. So that the test holds its level, such ties are broken by how far the failures soon after PMs depart
    from what the null expects: a small p-value beside a statistic of 0 speaks of an effect other than renewal. With
    `break_ties=False` a statistic of 0 has a p-value of 1, and the test can reject less often than its level.
    """
    _check_fits("pm_test", fit)
    check_choice("null", null, ("useless", "perfect"))
    model = fit._fitted.model
    if not isinstance(getattr(model, "base", model), BrownProschan) or not model.space()["perfect_pm"].size:
        raise InputError("the PM tests need a brown-proschan fit that estimates perfect_pm")
    held = fit._fitted.refitted(model.holding(perfect_pm=float(null == "perfect")))
    loglik = np.where(np.isnan(fit.params["perfect_pm"]), np.nan, held.arrays["loglik"])
    held = dataclasses.replace(held, arrays=held.arrays | {"loglik": loglik})
    tie_break = misfit_after_pm if break_ties else None
    return fit._shaped_test(likelihood_ratio_test(held, fit._fitted, replications, seed, enough, tie_break))


@dataclasses.dataclass(frozen=True)
class Selection:
    """`states` is 0 for a group with no fit at all. `fits[k]` is the fit with k states, and `tests[k]` the test of
    k - 1 states against k, which is NaN for groups that had already stopped or cannot support k states."""

    method: str
    states: Any
    groups: list[str] | None
    fits: dict[int, Fit]
    tests: dict[int, TestResult]

    def to_frame(self) -> "pl.DataFrame":
        import polars as pl

        columns = {"group": pl.Series(self.groups or [None], dtype=pl.String), "states": np.atleast_1d(self.states)}
        for k, test in self.tests.items():
            columns |= {
                f"statistic {k - 1} v {k}": np.atleast_1d(test.statistic),
                f"p {k - 1} v {k}": np.atleast_1d(test.p_value),
            }
        return pl.DataFrame(columns)


def published_statistic(fitted: Fit) -> np.ndarray:
    """Baek, Lim and Lie's smallest pairwise Wald statistic, whose variances ignore that the causes are hidden."""
    data, inner = fitted.data, fitted._fitted
    assert isinstance(data, Events)
    owned = np.zeros((data.size, fitted.model.states))
    for units in np.array_split(
        np.argsort(np.diff(data.offsets)), min(data.size, -(-data.size * data.longest // 2**18))
    ):
        part = data.take(units, labelled=False)
        failed = np.arange(part.longest) < np.diff(part.offsets)[:, None]
        failed[failed] = part.kind == FAILURE
        owned[units] = np.sum(fitted._unit_model(units).smooth(part) * failed[..., None], axis=1)
    rate, owned = inner.problem.space.unflatten(inner.values)["rate"], inner.groups.reduce(owned)
    first, second = np.triu_indices(rate.shape[1], 1)
    with np.errstate(all="ignore"):
        variance = rate**2 / owned
        return np.min((rate[:, first] - rate[:, second]) ** 2 / (variance[:, first] + variance[:, second]), axis=1)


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
    null = dataclasses.replace(
        small._fitted, arrays=small._fitted.arrays | {"loglik": np.where(going, small.loglik, np.nan)}
    )
    return likelihood_ratio_test(null, large._fitted, replications, seed, enough)


def select_states(
    data: Events,
    *,
    by: str | None = None,
    method: str = "bootstrap",
    level: float = 0.05,
    max_states: int = 4,
    lifetime: Law | None = None,
    replications: int = 999,
    stop_early: bool = True,
    seed: int = 0,
    **options: Any,
) -> Selection:
    """The number of hidden causes: from one, add a state for as long as a test at `level` asks for it.

    `method` is "bootstrap" (likelihood ratio; holds its level), "wald" (the published test; raises many false alarms)
    or "bic". With `stop_early` a bootstrap ends once it can no longer reject. `options` go to `fit`.
    """
    check_choice("method", method, ("bootstrap", "wald", "bic"))
    check_level(level)
    check_count("max_states", max_states)
    check_limit("states", max_states)
    if method == "wald" and lifetime is not None and not lifetime.memoryless:
        raise InputError("the published Wald test is for exponential lives")
    if method == "bootstrap" and level * (replications + 1) < 1:
        raise InputError(f"{replications} replications can never reject at level {level}")
    if getattr(data, "cause", None) is not None:
        raise InputError("select_states counts hidden causes; read the log with cause=None (--cause none)")
    enough = enough_to_accept(level, replications) if stop_early else None

    def fitted(states: int) -> Fit:
        return fit(MarkovSwitching(states, lifetime), data, by=by, seed=seed, **options)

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

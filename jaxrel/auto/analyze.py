"""`analyze`."""

from collections.abc import Sequence
from typing import Any

from ..data import Data, Lifetimes
from ..data.groups import group_by, mode_by_mode
from ..data.table import evolve
from ..errors import InputError, check_count, check_level, check_limit
from ..forecasting.scenario import Scenario, one_amount
from ..laws.law import Law
from ..models.base.model import Model
from ..results.fit import check_host_call
from ..runtime.jobs import Progress
from . import warranty
from .analysis import Analysis, AnalysisRequest, analysis_of


def analyze(
    data: Data,
    *,
    by: str | None = None,
    horizon: float | None = None,
    cuts: int = 8,
    planned_cost: float | None = None,
    failure_cost: float | None = None,
    columns: Sequence[str] | None = None,
    extra: Sequence[Model | type[Model]] = (),
    sales_lag: Law | str | None = "auto",
    reporting_delay: Law | str | None = "auto",
    retirement: Law | str | None = "auto",
    usage: Law | str | None = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Analysis:
    """Check the data, fit the models that suit them, choose one, check it, and answer in plain words.

    Args:
        data: `Events` or `Lifetimes`.
        by: A column, for an analysis of each of its groups.
        horizon: A coming period to forecast.
        cuts: The earlier dates at which that forecast is tried; 0 for none.
        planned_cost: The cost of one PM, overhaul or planned replacement, for a plan.
        failure_cost: The cost of one failure, likewise; or, alone, of one warranty claim.
        columns: Those to try as drivers of the failures; by default all. None are tried with `by`.
        extra: More candidates, such as your own models. A class offers its `proposals`, if it has any.
        sales_lag: For warranty claims, as in `Warranty`. Give what you know of it, if the data have no such dates.
        reporting_delay: Likewise.
        retirement: Likewise.
        usage: Likewise.
        level: Of the intervals.
        seed: Of the starts and of any simulation.
        progress: Called with the candidates done, and their total.
        **options: For `fit`.

    Returns:
        The `best` fit, the `table` of candidates, and the `findings`.
    """
    check_host_call("analyze")
    check_level(level)
    if not isinstance(data, Data):
        raise InputError(f"analyze takes the result of read_events or read_lifetimes, not {type(data).__name__}")
    stated = {"sales_lag": sales_lag, "reporting_delay": reporting_delay, "retirement": retirement, "usage": usage}
    data, lags = warranty.with_lags(data, stated)
    claim_cost = failure_cost if data.labels.claims is not None and planned_cost is None else None
    if (planned_cost is None) != (failure_cost is None) and claim_cost is None:
        raise InputError("a plan needs both planned_cost and failure_cost (--planned-cost, --failure-cost)")
    if horizon is not None:
        Scenario(horizon)
    check_count("cuts", cuts, least=0)
    check_limit("cuts", cuts)
    costs = None
    if planned_cost is not None:
        costs = one_amount("planned_cost", planned_cost), one_amount("failure_cost", failure_cost)
    data = evolve(data, labels=data.labels.using(by))
    data = mode_by_mode(data, by) if isinstance(data, Lifetimes) else data
    group_by(data, by)  # refuses a bad column before any fitting
    columns = [columns] if isinstance(columns, str) else columns
    if by is not None and columns:
        raise InputError("columns are not tried within groups; leave out by= (--by), or choose one group with --where")
    asked = AnalysisRequest(
        horizon, costs, level, seed, cuts or None, columns, extra, options, warranty=lags, claim_cost=claim_cost
    )
    return analysis_of(data, asked, by, progress)

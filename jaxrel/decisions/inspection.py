"""How often to inspect, and at what health to act; and what that is worth."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
import polars as pl

from ..arrays import Given
from ..data import Events
from ..data.calendar import as_recorded
from ..data.cuts import entry_ages, truncated
from ..data.kinds import FAILURE, INSPECTION, PM, REPLACE
from ..data.table import as_array
from ..errors import InputError, check_level
from ..forecasting.draws import draws_of
from ..forecasting.scenario import one_amount
from ..models.base.model import Model
from ..models.base.narration import Interval
from ..models.base.precision import precise
from ..models.repairable.online import chances_now
from ..models.wrappers.stated import Stated, model_at
from ..results.health import up_to_today
from ..results.result import Fit
from ..results.summary import first_names
from ..wording import roughly, shown, unit_of, with_range
from .maintenance import Plan, best_interval, conditions_of
from .threshold_rules import Rules, cycles

DRAWS, COARSE, FINE = 200, 12, 7
THRESHOLDS = 1 / (1 + np.exp(-np.linspace(-4, 4, 33)))
Costs = tuple[float, float, float]  # of an inspection, a planned renewal and a failure


@dataclasses.dataclass(frozen=True)
class InspectionPlan:
    """Inspect at each `interval`, and renew a unit whose chance of being worn is then at least `threshold`.

    Attributes:
        interval: Infinite if inspecting does not pay; the threshold is then NaN.
        threshold: On the chance of the state `worn_from`, or a later one.
        worn_from: The first state that counts as worn.
        cost_rate: In the long run, for one unit.
        by_age: The best plan that never looks.
        worth: Its cost rate less this one; from a fit, with bounds for these same two plans.
        units: From a fit, the table of `Fit.health` with each unit's chance of being `worn`, its time
            `since_inspection`, and today's `action`: "pull", "inspect" or none.
        note: What the plan assumes.
    """

    interval: float
    threshold: float
    worn_from: int
    cost_rate: float
    by_age: Plan
    worth: Interval
    units: pl.DataFrame
    note: str
    _unit: str = dataclasses.field(default="", repr=False)

    def summary(self) -> str:
        """Returns the plan in sentences."""
        age, per = float(self.by_age.interval), f"per {self._unit.strip().removesuffix('s') or 'unit of time'}"
        blind = "running units until they fail" if np.isinf(age) else f"renewing at age {roughly(age)}{self._unit}"
        blind = f"The best plan by age alone, {blind}, costs {shown(float(self.by_age.cost_rate), 3)} {per}."
        if np.isinf(self.interval):
            return f"At these costs inspecting does not pay. {blind} {self.note}"
        said = [
            f"Inspect every {shown(self.interval, 3)}{self._unit}, and renew a unit whose chance of state "
            f"{self.worn_from} or worse is then {self.threshold:.0%} or more. That costs {shown(self.cost_rate, 3)} "
            f"{per} for each unit.",
            blind,
            f"So inspecting is worth {with_range(self.worth)} {per}, or {self.worth[0] / self.by_age.cost_rate:.0%}.",
            "The data cannot show that it pays." * bool(self.worth.lower < 0),
        ]
        for action, words in (("pull", "To pull now"), ("inspect", "Due for inspection")) if self.units.height else ():
            names = self.units.filter(action=action)["unit"].to_list()
            said.append(
                f"{words}: {len(names):,} of {self.units.height:,} units{f' ({first_names(names)})' * bool(names)}."
            )
        return " ".join(filter(None, [*said, self.note]))


@precise
def _rates(models: Model) -> Any:
    return jax.vmap(lambda model: model.completed().hidden_states().rates())(models)


def _rates_at(model: Model, values: np.ndarray, covariates: Stated, misreading: Any) -> Any:
    rates = _rates(model_at(model.with_values(model.skeleton().space().unflatten(values)), covariates))
    if misreading is None:
        return rates
    count = rates.initial.shape[1] - rates.final
    matrix = (
        np.eye(count) if isinstance(misreading, str) and misreading == "exact" else as_array("misreading", misreading)
    )
    if matrix.ndim != 2 or len(matrix) != count or np.any(matrix < 0) or not np.allclose(matrix.sum(axis=1), 1):
        raise InputError(f"misreading must have a row of chances, which sum to 1, for each of the {count} states")
    readings = np.pad(matrix.T, ((0, 0), (0, int(rates.final))))[:, :, None] * np.eye(count + rates.final)
    return dataclasses.replace(rates, readings=np.tile(readings, (len(values), 1, 1, 1)))


def _search(rates: Any, costs: Costs, interval: float | None) -> tuple[float, Rules]:
    """Of thresholds that do equally well, the middle one is furthest from a wrong call."""
    states = np.arange(1, rates.initial.shape[1] - rates.final)

    def best(intervals: np.ndarray, states: np.ndarray, thresholds: np.ndarray) -> tuple[float, Rules]:
        rules = Rules(states.repeat(len(thresholds)), np.tile(thresholds, len(states)))
        table = np.array([cycles(rates, each, rules).cost_rate(costs)[:, 0] for each in intervals])
        row, column = np.unravel_index(np.nanargmin(table), table.shape)
        ties = np.flatnonzero(
            (table[row] <= table[row, column] * (1 + 1e-4)) & (rules.worn_from == rules.worn_from[column])
        )
        return float(intervals[row]), Rules(*(each[ties[len(ties) // 2], None] for each in rules))

    if interval is not None:
        return best(np.array([interval]), states, THRESHOLDS)
    leaving = -np.diagonal(rates.silent[0])
    stays = 1 / leaving[leaving > 1e-3 * leaving.max()] if leaving.any() else np.ones(1)
    grid = np.geomspace(stays.min() / 30, 3 * stays.sum(), COARSE)
    near, rule = best(grid, states, THRESHOLDS[::4])
    for reach in (grid[1] / grid[0]) ** np.array([0.75, 0.17]):
        near, rule = best(
            near * np.geomspace(1 / reach, reach, FINE), rule.worn_from, THRESHOLDS[:: 2 if reach > 1.2 else 1]
        )
    return near, rule


def _work_list(fit: Fit, interval: float, rule: Rules) -> pl.DataFrame:
    """A unit is pulled on what its last inspection showed. One that has only aged since is inspected in its turn."""
    log, names = up_to_today(as_recorded(fit._fitted.data)), fit._description.health  # type: ignore[arg-type]
    assert isinstance(log, Events)
    rows, last = np.flatnonzero((log.kind >= INSPECTION) | (log.kind == REPLACE)), entry_ages(log)
    last[log.unit_of_rows()[rows]] = log.ages()[rows]
    worn = [n for n, name in enumerate(names) if n >= rule.worn_from[0] and name != "failed"]
    then = truncated(log, np.arange(log.size), last, labelled=True) if fit._description.grades else log
    own = {
        "since_inspection": log.unit_ends() - last,
        "then": np.asarray(chances_now(fit.model, then))[:, worn].sum(axis=1),
    }
    table = fit.health().join(pl.DataFrame({"unit": log.units} | own), on="unit", maintain_order="left")
    table = table.with_columns(worn=pl.sum_horizontal(names[n] for n in worn))
    pull = pl.min_horizontal("worn", "then") >= rule.threshold[0] if np.isfinite(interval) else pl.lit(False)
    action = pl.when(pull).then(pl.lit("pull")).when(pl.col("since_inspection") >= interval).then(pl.lit("inspect"))
    return (
        table.with_columns(action=action)
        .drop("then")
        .sort(pl.col("action").fill_null(""), descending=True, maintain_order=True)
    )


def _assumptions(source: Model | Fit, rates: Any, covariates: Stated, length: float) -> list[str]:
    said = ["A planned renewal makes a unit new, at once."]
    said.append(
        "A failed unit is renewed too." if rates.failures_end_cycle else "A failure is repaired, and the unit goes on."
    )
    if not rates.readings.shape[1]:
        said.append("The model has no grades, so an inspection only reviews a unit's failures; see misreading=.")
    if isinstance(source, Fit):
        said += conditions_of(source, covariates) + ["The log's PMs are left out of both plans."] * source.data.holds(
            PM
        )
        said += ["The log has no failures, so the cost of failures is not known."] * (not source.data.holds(FAILURE))
        if length > (oldest := source.data.unit_ends().max()):
            said.append(
                f"A unit would last longer than any on record, {roughly(oldest)}{unit_of(source.data)}, so that is an "
                "extrapolation."
            )
    return said


def best_inspection(
    source: Model | Fit,
    inspection_cost: float,
    planned_cost: float,
    failure_cost: float,
    level: float = 0.95,
    *,
    interval: float | None = None,
    misreading: Given | Literal["exact"] = None,
    covariates: Stated | None = None,
) -> InspectionPlan:
    """The interval of inspection, and the threshold of health at which to renew a unit, that cost least in the long
    run.

    Args:
        source: A filled model of hidden health, or one fit of it.
        inspection_cost: The cost of one inspection.
        planned_cost: The cost of one planned renewal.
        failure_cost: The cost of one failure.
        level: Of a fit's bounds on the worth of inspecting.
        interval: One to keep to, so that only the threshold is chosen.
        misreading: For each state, the chances of the grades of another kind of inspection, to price that; or "exact".
        covariates: A unit's values, as for `Regression.at`. By default it is the average unit.

    Returns:
        The plan, beside the best by age alone.
    """
    check_level(level)
    named = {"inspection_cost": inspection_cost, "planned_cost": planned_cost, "failure_cost": failure_cost}
    costs: Any = tuple(one_amount(name, value) for name, value in named.items())
    if interval is not None and not one_amount("interval", interval) > 0:
        raise InputError("interval must be positive")
    fit, model, covariates = (
        (source, source.model, covariates or {}) if isinstance(source, Fit) else (None, source, covariates or {})
    )
    if fit is not None and (fit.by is not None or fit.status != "converged"):
        raise InputError("a plan of inspections needs one converged fit; choose a group with fits[name]")
    if not isinstance(model, Model) or len(set(model.describe().health) - {"failed"}) < 2:
        raise InputError(
            "a plan of inspections needs a filled model of hidden health, or its fit, with two states or more"
        )
    model.require_filled()
    values = np.concatenate([np.ravel(each) for each in model.given().values()])[None]
    believed = _rates_at(model, values, covariates, misreading)
    by_age = best_interval(model_at(model, covariates), *costs[1:])
    every, rule = _search(believed, costs, interval)

    draws = values[:0] if fit is None else draws_of(fit._errors, "auto", DRAWS, 0).values
    rates = _rates_at(model, np.vstack([values, draws]), covariates, misreading) if len(draws) else believed
    cycle, length = cycles(rates, every, rule), min(float(by_age.interval), 1e5 * every)
    own = cycle.cost_rate(costs)[0]
    worth = cycles(rates, length, Rules(np.zeros(1, int), np.zeros(1))).cost_rate((0.0, *costs[1:]))[0] - own
    bounds = np.nanquantile(worth[1:], [(1 - level) / 2, (1 + level) / 2]) if len(draws) else np.full(2, np.nan)
    found = every, float(rule.threshold[0]), int(rule.worn_from[0]), float(own[0])
    gain = Interval(by_age.cost_rate - own[0], *bounds)  # type: ignore[arg-type]
    if interval is None and gain.estimate <= 1e-3 * by_age.cost_rate:
        found, gain = (np.inf, np.nan, found[2], float(by_age.cost_rate)), Interval(*np.array([0.0, np.nan, np.nan]))
    note = " ".join(_assumptions(source, rates, covariates, cycle.length[0, 0] * np.isfinite(found[0])))
    if misreading is None and (grades := model.describe().grades) and np.isfinite(found[0]):
        usual = np.asarray(believed.readings)[0, :, found[2], found[2]].argmax()
        note = (
            f"State {found[2]} is most often graded {grades[usual]}, but the chance weighs earlier readings too. {note}"
        )
    if fit is None:
        return InspectionPlan(*found, by_age, gain, pl.DataFrame(), note)
    return InspectionPlan(*found, by_age, gain, _work_list(fit, found[0], rule), note, unit_of(fit.data))

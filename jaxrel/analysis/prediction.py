"""Tables of what each unit, or each group of parts, can expect."""

from typing import Any

import numpy as np
import polars as pl

from ..data import Events, Lifetimes
from ..data.kinds import REPLACE
from ..data.table import checked_amount, evolve
from ..errors import InputError
from ..models.brown_proschan import BrownProschan
from ..models.markov_switching import MarkovSwitching
from ..models.power_law import PowerLaw
from ..models.regression import Regression
from ..models.under_reporting import UnderReporting
from .estimates import Estimates

Columns = dict[str, Any]
WORKING_ROWS = 1 << 18


def predict(fit: Estimates, horizon: float, pm_times: Any) -> pl.DataFrame:
    if checked_amount("horizon", horizon).ndim:
        raise InputError("horizon must be one time")
    if len(pm_times) and not isinstance(getattr(fit.model, "base", fit.model), BrownProschan):
        raise InputError("pm_times applies only to a brown-proschan fit")
    if isinstance(fit.data, Lifetimes):
        return pl.DataFrame(
            [{"group": each.group} | _for_parts(each, horizon) for each in fit], schema_overrides={"group": pl.String}
        )
    # Units of like length go together, so that a long one does not pad all the rest.
    lengths = np.diff(fit.data.offsets)
    classes, frames = np.ceil(np.log2(np.maximum(lengths, 128)) / 2), []
    for each in np.unique(classes):
        alike = np.flatnonzero(classes == each)
        for units in np.array_split(
            alike, min(len(alike), -(-len(alike) * max(lengths[alike].max(), 1) // WORKING_ROWS))
        ):
            columns = _for_units(fit._unit_model(units), fit.data.take(units), horizon, pm_times)
            frames.append(pl.DataFrame({"order": units, "unit": fit.data.units[units]} | columns))
    return pl.concat(frames).sort("order").drop("order")


def _stretches(model: Any, data: Any) -> np.ndarray:
    return np.exp(np.sum(data.covariates * model.coefficient, axis=-1))


def _for_units(model: Any, data: Events, horizon: float, pm_times: Any) -> Columns:
    if isinstance(model, Regression):
        each = model.base.with_values({n: np.broadcast_to(v, data.size) for n, v in model.base.values().items()})
        model, data = each.stretched(_stretches(model, data)), evolve(data, covariates=None)
    if isinstance(model, MarkovSwitching):
        law = model.next_failure(data)
        causes = {f"cause[{state}]": law.weights[:, state] for state in range(model.states)}
        return {"chance_of_failure": law.cdf(horizon), "mean_time_to_failure": law.mean()} | causes
    if isinstance(model, PowerLaw):
        ages, born = data.ages(), np.zeros(data.size)
        np.maximum.at(born, data.unit_of_rows(), np.where(data.kind == REPLACE, ages, 0.0))
        age = data.unit_sums(data.gap) - born
        return {"age": age, "expected_failures": model.expected_failures(age, age + horizon)}
    assert isinstance(model, BrownProschan)
    return {
        "effective_age": model.current_age(data).mean(),
        "expected_failures": model.expected_failures(data, horizon, pm_times),
    }


def _for_parts(fit: Estimates, horizon: float) -> Columns:
    model, data = fit.model, fit.data
    assert isinstance(data, Lifetimes)
    waiting = data.counts * ~data.failed
    if isinstance(model, UnderReporting):
        forecast = model.forecast(data, horizon)
        return {
            "unreported_parts": waiting.sum(),
            "silent_failures": np.sum(model.silent_failures(data)),
            "expected_reports": np.sum(forecast.reported),
            "expected_failures": np.sum(forecast.total),
        }
    law, stretch = model.life(), _stretches(model, data) if isinstance(model, Regression) else 1.0
    ahead = law.logsf(data.time / stretch) - law.logsf((data.time + horizon) / stretch)
    return {"working_parts": waiting.sum(), "expected_failures": np.sum(waiting * -np.expm1(-ahead))}

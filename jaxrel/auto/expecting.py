"""The forecast that an analysis makes, and the command that makes it again."""

from ..data import Events
from ..forecasting.scenario import AS_BEFORE
from ..report.page import Finding
from ..results.answers import Answers
from ..results.forecasts.forecast import Forecast
from ..results.result import Fit
from .verdicts import command_for

WHAT_NEXT = "What should we expect next?"
LOG_REFITS = 250  # each is a whole fleet's fit; benchmarks/forecasts.py measures the ranges from 200


def _effort(fit: Answers) -> dict:
    return {"refits": LOG_REFITS} if isinstance(fit.data, Events) else {}


def forecast_of(best: Fit, horizon: float, cuts: int | None, seed: int, cost: float | None = None) -> Forecast:
    return best.forecast(horizon, plan=AS_BEFORE, cost=cost, cuts=cuts, seed=seed, **_effort(best))


def on_forecast(ahead: Forecast, model: str, source: str, cuts: int | None, seed: int) -> Finding:
    settings = {"horizon": f"{ahead.horizon:g}", "plan": AS_BEFORE, "cuts": cuts, "seed": seed} | _effort(ahead.fit)
    settings["failure-cost"] = ahead._scenario.cost if ahead._stated_cost else None
    flags = " ".join(f"--{name} {value}" for name, value in settings.items() if value)
    command = command_for(model, source, "forecast", flags)
    return Finding(WHAT_NEXT, "", " ".join(ahead._sentences()), command)

"""Figures. Each function draws on `ax`, or on new Matplotlib axes, and returns the axes."""

from .covariates import effects, life_stress
from .decisions import belief, cost, history, loss
from .forecasts import backtest, forecast
from .lives import hazard, probability, survival
from .overview import factors, fleet, pareto, profile, study
from .plans import budget, work
from .priors import prior, shrinkage
from .systems import diagram
from .units import fleet_difference, health, mean_cumulative, timeline
from .warranty import claims, lots

__all__ = [
    "backtest",
    "belief",
    "budget",
    "claims",
    "cost",
    "diagram",
    "effects",
    "factors",
    "fleet",
    "fleet_difference",
    "forecast",
    "hazard",
    "health",
    "history",
    "life_stress",
    "loss",
    "lots",
    "mean_cumulative",
    "pareto",
    "prior",
    "probability",
    "profile",
    "shrinkage",
    "study",
    "survival",
    "timeline",
    "work",
]

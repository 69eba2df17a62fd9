"""Reliability estimation from incomplete field data, in JAX.

Names are imported on first use, so that `import jaxrel` and `jaxrel --help` are quick and touch no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "InputError",
    "data.events": "Events",
    "data.lifetimes": "Lifetimes",
    "io.tables.events": "read_events",
    "io.tables.lifetimes": "read_lifetimes",
    "core.parameters": "parameter",
    "laws.law": "Law",
    "laws.families": "Exponential Weibull LogNormal LogLogistic Gamma",
    "laws.piecewise": "PiecewiseWeibull",
    "laws.nonparametric": "kaplan_meier nelson_aalen mean_cumulative",
    "laws.phase_type": "PhaseType",
    "laws.algebra": "series parallel standby k_out_of_n coherent_system mixture difference",
    "models.markov_switching": "MarkovSwitching",
    "models.brown_proschan": "BrownProschan",
    "models.under_reporting": "UnderReporting",
    "models.power_law": "PowerLaw",
    "models.regression": "Regression",
    "fitting.estimate": "estimate unconstrain STATUS",
    "inference.trend": "trend_test",
    "analysis.fit": "fit",
    "analysis.result": "Fit load",
    "analysis.choice": "lr_test independence_test pm_test select_states",
    "analysis.comparison": "compare",
    "analysis.study": "study",
    "decisions.prior": "PowerLawPrior",
    "decisions.repair": "best_repair",
    "decisions.maintenance": "cost_rate best_interval",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = [
    "BrownProschan", "Events", "Exponential", "Fit", "Gamma", "InputError", "Law", "Lifetimes", "LogLogistic",
    "LogNormal", "MarkovSwitching", "PhaseType", "PiecewiseWeibull", "PowerLaw", "PowerLawPrior", "Regression",
    "STATUS", "UnderReporting", "Weibull", "best_interval", "best_repair", "coherent_system", "compare",
    "cost_rate", "difference", "estimate", "fit", "independence_test", "k_out_of_n", "kaplan_meier", "load",
    "lr_test", "mean_cumulative", "mixture", "nelson_aalen", "parallel", "parameter", "pm_test", "read_events",
    "read_lifetimes", "select_states", "series", "standby", "study", "trend_test", "unconstrain",
]  # fmt: skip

if TYPE_CHECKING:
    from .analysis.choice import independence_test, lr_test, pm_test, select_states
    from .analysis.comparison import compare
    from .analysis.fit import fit
    from .analysis.result import Fit, load
    from .analysis.study import study
    from .core.parameters import parameter
    from .data.events import Events
    from .data.lifetimes import Lifetimes
    from .decisions.maintenance import best_interval, cost_rate
    from .decisions.prior import PowerLawPrior
    from .decisions.repair import best_repair
    from .errors import InputError
    from .fitting.estimate import STATUS, estimate, unconstrain
    from .inference.trend import trend_test
    from .io.tables.events import read_events
    from .io.tables.lifetimes import read_lifetimes
    from .laws.algebra import coherent_system, difference, k_out_of_n, mixture, parallel, series, standby
    from .laws.families import Exponential, Gamma, LogLogistic, LogNormal, Weibull
    from .laws.law import Law
    from .laws.nonparametric import kaplan_meier, mean_cumulative, nelson_aalen
    from .laws.phase_type import PhaseType
    from .laws.piecewise import PiecewiseWeibull
    from .models.brown_proschan import BrownProschan
    from .models.markov_switching import MarkovSwitching
    from .models.power_law import PowerLaw
    from .models.regression import Regression
    from .models.under_reporting import UnderReporting


def __getattr__(name: str) -> Any:
    if name in ("kernels", "datasets", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOME_OF[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "datasets", "kernels", "plot"]

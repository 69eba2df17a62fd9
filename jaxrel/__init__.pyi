# The public names. `__init__.py` reads this file, and imports each name on first use.
# isort: skip_file
from . import datasets as datasets, kernels as kernels, plot as plot, testing as testing
from .auto.analyze import analyze as analyze
from .selection.tests import (
    equal_shape_test as equal_shape_test,
    independence_test as independence_test,
    lr_test as lr_test,
    pm_test as pm_test,
    population_test as population_test,
    repair_test as repair_test,
    select_states as select_states,
)
from .selection.comparison import compare as compare
from .results.fit import fit as fit
from .results.result import Fit as Fit
from .results.loading import load as load
from .results.bayes import posterior as posterior
from .results.posterior import Posterior as Posterior
from .results.pooled import PooledFit as PooledFit
from .bayes.marginals import between as between
from .results.streaming import fit_file as fit_file
from .studies.plans.plan import plan_test as plan_test
from .studies.study import study as study
from .models.base.cases import SpecialCase as SpecialCase
from .models.base.narration import Findings as Findings, Proposal as Proposal
from .models.base.model import Model as Model
from .models.base.parameters import parameter as parameter
from .data.events import Events as Events
from .data.kinds import END as END, FAILURE as FAILURE, INSPECTION as INSPECTION, PM as PM, REPLACE as REPLACE
from .data.lifetimes import Lifetimes as Lifetimes
from .decisions.maintenance import best_interval as best_interval, cost_rate as cost_rate
from .decisions.inspection import best_inspection as best_inspection
from .decisions.prior import PowerLawPrior as PowerLawPrior
from .decisions.repair import best_repair as best_repair
from .planning.request import plan as plan
from .systems.system import System as System
from .errors import InputError as InputError
from .runtime.cache_folder import use_compilation_cache as use_compilation_cache
from .inference.early_warning import early_warning as early_warning
from .inference.estimate import STATUS as STATUS, estimate as estimate, unconstrain as unconstrain
from .inference.expected import expected_information as expected_information
from .inference.trend import trend_test as trend_test
from .io.tables.events import read_events as read_events
from .io.tables.lifetimes import read_lifetimes as read_lifetimes
from .laws.algebra import (
    coherent_system as coherent_system,
    difference as difference,
    k_out_of_n as k_out_of_n,
    mixture as mixture,
    parallel as parallel,
    series as series,
    standby as standby,
)
from .laws.families import (
    Exponential as Exponential,
    Gamma as Gamma,
    LogLogistic as LogLogistic,
    LogNormal as LogNormal,
    Weibull as Weibull,
)
from .laws.law import Law as Law
from .laws.nonparametric import (
    kaplan_meier as kaplan_meier,
    nelson_aalen as nelson_aalen,
)
from .laws.phase_type import PhaseType as PhaseType
from .laws.piecewise import PiecewiseWeibull as PiecewiseWeibull
from .laws.recurrence import (
    mean_cumulative as mean_cumulative,
    mean_cumulative_difference as mean_cumulative_difference,
)
from .laws.turnbull import turnbull as turnbull
from .models.hidden.brown_proschan import BrownProschan as BrownProschan
from .models.lifetimes.competing_modes import CompetingModes as CompetingModes
from .models.wrappers.frailty import Frailty as Frailty
from .models.hidden.markov_switching import MarkovSwitching as MarkovSwitching
from .models.health.hidden_health import HiddenHealth as HiddenHealth
from .models.health.hidden_process import HiddenProcess as HiddenProcess
from .models.lifetimes.mixed_population import MixedPopulation as MixedPopulation
from .models.repairable.power_law import PowerLaw as PowerLaw
from .models.repairable.process import Process as Process
from .models.wrappers.per_unit import PerUnit as PerUnit
from .models.wrappers.regression import Regression as Regression
from .models.lifetimes.threshold import Threshold as Threshold
from .models.lifetimes.under_reporting import UnderReporting as UnderReporting
from .models.repairable.virtual_age import VirtualAge as VirtualAge
from .models.warranty.model import Warranty as Warranty

__version__: str

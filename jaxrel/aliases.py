"""The one table of names that a release had and today's source has not, and the means by which they still work.

Nothing in the package uses a released name. A program may import them, call them, and override them.
"""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released package, the packages that its modules went to, and those modules: "name", or "released>present".
MODULES = {
    "core": {
        "models.base": "behaviour>records behaviour>policy behaviour>heterogeneity behaviour>forecasting "
        "behaviour>model cases findings>narration findings>model likelihood>model model model>likelihood modes>model "
        "model>narration parameters plans precision prospects>forecasting prospects>model sample scaling simulation",
    },
    "analysis": {
        "results": "answers estimates fit result result>loading summary",
        "results.forecasts": "backtest forecast",
        "selection": "choice>tests comparison",
        "studies": "study",
    },
    "advice": {"auto": "analysis>analyze"},
    "fitting": {"runtime": "cache>cache_folder scheduler>jobs", "inference": "estimate"},
    "models": {
        "models.lifetimes": "competing_modes mixed_population threshold under_reporting",
        "models.repairable": "histories maintenance paths paths>expected policies power_law process virtual_age",
        "models.hidden": "brown_proschan markov_switching",
        "models.wrappers": "frailty regression wrapper",
    },
}

# Classes and functions in those modules.
INTERFACES = "Likelihood Steps Maxima Simulator Outlook Unequal Modal Prospects Describing"
NAMES = dict.fromkeys(INTERFACES.split(), "Model")
NAMES |= {"Account": "ConditionalTerms", "Own": "Unwrapped", "Standing": "FilteredState"}
NAMES |= {"Spending": "Compensator", "spending": "compensator"}
FIELDS = {"Compensator": {"spent": "cum_hazard"}}

# By the class that had them: a member's present name, or "capability.member".
MEMBERS = {
    "Distribution": "spent>cumulative_hazard_at spent_by>cumulative_hazard_by spent_where>cumulative_hazard_where "
    "log_rate>log_hazard age_at>inverse_cumulative_hazard longer>scale_time",
    "Process": "standing>filtered_state",
    "Law": "trend>narrator.trend hardly_ages>narrator.hardly_ages",
    "Model": """
        screen>estimability spending>compensator hastened>scale_hazard
        em>em_algorithm.role statistics>em_algorithm.e_step maximize>em_algorithm.m_step
        solves_directly>closed_form.applies solve_directly>closed_form.solve
        surveys>start_screening.available survey>start_screening.sums surveyed_start>start_screening.improved
        maxima.drift_fails maxima.regular maxima.default_starts maxima.second_start maxima.scattered_start
        maxima.search maxima.runaway maxima.can_spike maxima.is_spike maxima.canonical maxima.in_order
        maxima.leaves_out maxima.left_out maxima.off_zero
        mode_names>failure_modes.names log_blame>failure_modes.log_responsibility failure_modes.ended_by
        failure_modes.candidates failure_modes.ranks_with_causes failure_modes.causes_by_chance
        account>unit_heterogeneity.conditional_terms of_units>unit_heterogeneity.unit_models unit_heterogeneity.frailty
        unit_heterogeneity.takes_frailty unit_heterogeneity.hides_state unit_heterogeneity.factors
        forecasts>forecasting.available minimal>forecasting.is_poisson own>forecasting.unwrapped
        risk>forecasting.failure_probability risks>forecasting.cumulative_incidence fate>forecasting.sample_failure
        futures>forecasting.sample_paths outlook>forecasting.predict mean_count>forecasting.mean_function
        forecasting.kinds forecasting.hides_failures forecasting.takes_pm forecasting.poisson_means
        forecasting.reported_by
        narrator.purpose narrator.sentences narrator.notes narrator.note_keys narrator.timeline
    """,
}
MEMBERS["Life"] = MEMBERS["Distribution"]
RETIRED = {"Model": "draws_from_life", "Process": "is_free_power_law"}  # each offered a shortcut that is gone


def _pairs(table: str) -> list[tuple[str, str]]:
    return [(each.split(">")[0].rpartition(".")[2], each.split(">")[-1]) for each in table.split()]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxrel.")


def _members(kind: type) -> list[tuple[type, str, str, str]]:
    """(the class that had it, released name, capability or "", present name)."""
    owners = [each for each in kind.__mro__ if _is_ours(each) and each.__name__ in MEMBERS]
    return [(each, old, *new.rpartition(".")[::2]) for each in owners for old, new in _pairs(MEMBERS[each.__name__])]  # type: ignore[misc]


def _interface(kind: type, capability: str) -> type:
    return getattr(
        next(each for each in reversed(kind.__mro__) if capability in vars(each)), capability
    ).__annotations__["return"]


def _forward(interface: type, capability: str, member: str) -> Callable | property:
    """To what the package's own capability does, so that an override can call it through `super()`."""

    def bound(model: object) -> Callable:
        found = getattr(model, capability)()
        return getattr(super(type(found), found) if hasattr(found, "_hooks") else found, member)

    if not inspect.isfunction(general := getattr(interface, member)):
        return property(bound, doc=f"The released name of `{capability}().{member}`.")
    return functools.wraps(general)(lambda self, *args, **kwargs: bound(self)(*args, **kwargs))


def keep_released_members(kind: type) -> None:
    """For each new class of laws or models. Of a renamed member, the latest definition gets both names."""
    if _is_ours(kind) and kind.__name__ in RETIRED:
        setattr(kind, RETIRED[kind.__name__], False)
    for owner, old, capability, new in _members(kind):
        if capability and owner is kind:
            setattr(kind, old, _forward(_interface(kind, capability), capability, new))
        elif not capability:
            latest: Mapping = next((vars(each) for each in kind.__mro__ if {old, new} & vars(each).keys()), {})
            for name in (old, new) if (old in latest) != (new in latest) else ():
                setattr(kind, name, latest.get(new, latest.get(old)))


def overridden_hooks(kind: type, capability: str) -> dict[str, str]:
    """The members of a capability that a user's class writes as its own, with the released names that it uses."""
    theirs = {name for each in kind.__mro__ if not _is_ours(each) for name in vars(each)}
    return {new: old for _, old, own, new in _members(kind) if own == capability and old in theirs}


@functools.lru_cache(maxsize=1024)
def with_released_hooks(kind: type, model: type) -> type:
    """This `kind` of capability, or a subclass that asks such a `model` for the members that it has overridden."""
    names = {own for *_, own, _ in _members(model) if own and issubclass(kind, _interface(model, own))}
    hooks = {new: old for name in names for new, old in overridden_hooks(model, name).items()}
    members = {new: property(lambda self, old=old: getattr(self.model, old)) for new, old in hooks.items()}  # type: ignore[misc]
    return type(kind.__name__, (kind,), members | {"_hooks": hooks}) if hooks else kind


def with_released_fields(record: type) -> None:
    """A named tuple can be made, read and changed by the names that its fields had."""
    fields = FIELDS[record.__name__]

    def translated(method: Callable) -> Callable:
        return lambda *args, **named: method(*args, **{fields.get(name, name): v for name, v in named.items()})

    for name in ("__new__", "_replace"):
        setattr(record, name, translated(getattr(record, name)))
    for old, new in fields.items():
        setattr(record, old, getattr(record, new))


class ReleasedModules:
    """An importer, which Python asks once it has found no file."""

    def __init__(self) -> None:
        self.homes: dict[str, list[str]] = {f"jaxrel.{package}": [] for package in MODULES}
        for package, homes in MODULES.items():
            for home, (old, new) in ((home, pair) for home, table in homes.items() for pair in _pairs(table)):
                self.homes.setdefault(f"jaxrel.{package}.{old}", []).append(f"jaxrel.{home}.{new}")

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self.homes else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in map(importlib.import_module, self.homes[module.__name__]):
            found = {name: value for name, value in vars(home).items() if not name.startswith("__")}
            vars(module).update(found | {old: found[new] for old, new in NAMES.items() if new in found})

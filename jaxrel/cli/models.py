"""From a model's name and flags to the model. The list of models is read from their own files."""

import importlib
import importlib.util
import inspect
import re
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import jaxrel

from ..errors import InputError, check_choice
from .options import flag, given_flags, numbers, pair, refuse_flags

if TYPE_CHECKING:
    from ..data import Data

Setting = str | float | list | None  # of a parameter; None leaves it to be estimated
SIZES = ("states", "causes", "pieces", "components")
FORMS = (*SIZES, "lifetime", "memory", "harm", "late_start")
OF_WARRANTY = ("sales_lag", "reporting_delay", "retirement", "usage_rate", "wears_by")


def _built_in() -> dict[str, str]:
    """Each model's module, by name. Importing them all would make `--help` wait for JAX."""
    root = Path(__file__).parents[2]
    models = sorted(root.glob("jaxrel/models/*/*.py"), key=lambda path: path.name)
    laws = sorted(root.glob("jaxrel/laws/*.py"))
    declared = re.compile(r'^    name: ClassVar\[str\] = "(.+)"$', re.MULTILINE)
    return {
        name: ".".join(path.relative_to(root).with_suffix("").parts)
        for path in models + laws
        for name in declared.findall(path.read_text("utf-8"))
        if path.parent.name != "wrappers"  # those are asked for by flags
    }


MODELS = _built_in()
FAMILIES = [name for name, module in MODELS.items() if module.endswith(".families")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help=f"One of: {', '.join(MODELS)}.")]
PLUGGED_IN: dict[str, type["jaxrel.Model"]] = {}


def plug_in(sources: list[str]) -> None:
    """Import users' files or modules, so that the models in them go by their names."""
    PLUGGED_IN.clear()
    for source in sources:
        path = Path(source)
        spec = importlib.util.spec_from_file_location(f"plugin_{path.stem}", path) if path.is_file() else None
        if spec is None and (not source.replace(".", "").isidentifier() or path.suffix == ".py"):
            raise InputError(f"--plugin takes a Python file or the name of a module, and {source} is neither")
        if spec is not None and spec.loader is not None:
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            try:
                module = importlib.import_module(source)
            except ModuleNotFoundError as error:
                raise InputError(f"--plugin {source}: {error}") from None
        own = [each for each in vars(module).values() if inspect.isclass(each) and each.__module__ == module.__name__]
        PLUGGED_IN.update({_plain(kind.name): kind for kind in own if issubclass(kind, jaxrel.Model)})


def _plain(name: str) -> str:
    return re.sub("log-(?=normal|logistic)", "log", name.lower().replace("_", "-"))


def is_model(name: str) -> bool:
    return _plain(name) in MODELS | PLUGGED_IN


def class_of(name: str, what: str = "MODEL") -> type["jaxrel.Model"]:
    from ..models.base.parameters import CLASSES

    check_choice(what, name := _plain(name), (*(MODELS if what == "MODEL" else FAMILIES), *PLUGGED_IN))
    if name in PLUGGED_IN:
        return PLUGGED_IN[name]
    importlib.import_module(MODELS[name])
    return CLASSES[name]  # type: ignore[return-value]


def _value(argument: inspect.Parameter | None, name: str, text: str) -> Setting:
    """The value in --fix NAME=VALUE: a word, an int if the model's `argument` is one, or else numbers."""
    if re.fullmatch("[a-z-]{3,}", text) and text not in ("null", "inf", "nan"):
        return text
    if argument is not None and argument.annotation in (int, int | None) and text.isdigit():
        return int(text)
    return numbers(name, text)


def law_of(name: str, text: str) -> "jaxrel.Law | str | None":
    """A family with any parameters that are known, as in weibull:shape=2:scale=9; or the mean of an exponential law."""
    if text in ("auto", "none"):
        return None if text == "none" else text
    if re.fullmatch(r"[\d.]+", text) and isinstance(mean := numbers(name, text), float):
        return jaxrel.Exponential().holding(rate=1 / mean) if mean else None
    family, *settings = text.split(":")
    held = {key: numbers(key, value) for key, value in (pair(name, each) for each in settings)}
    return cast("jaxrel.Law", class_of(family, f"--{name}")().holding(**held))


def _law_flag(what: str) -> Any:
    forms = "a mean, for an exponential law; a family, with any known parameters, as in gamma:shape=2:scale=30; or none"
    return flag(f"In warranty, {what}: {forms}. By default as the data show it.", metavar="LAW")


@dataclass
class Lags:
    sales_lag: str | None = _law_flag("the time from production to sale")
    reporting_delay: str | None = _law_flag("the time from a failure to its report")
    retirement: str | None = flag("Likewise, the age at which units are scrapped unseen.", metavar="LAW")
    usage_rate: str | None = flag("Likewise, an owner's mileage in one unit of time.", metavar="LAW")

    def laws(self) -> dict:
        texts = {each.name: vars(self)[each.name] or "auto" for each in fields(Lags)}
        return {name.removesuffix("_rate"): law_of(name.replace("_", "-"), text) for name, text in texts.items()}


@dataclass
class Structure(Lags):
    wears_by: str | None = flag("In warranty, whether the life is in age or in mileage.")
    states: int | None = flag("Hidden causes in markov-switching, or states in hidden-health (default 2).", metavar="K")
    lifetime: str | None = flag(
        f"The law inside the model: {', '.join(FAMILIES)}; or by mode, as in seal=weibull,bearing=lognormal. In "
        "warranty, any model of one life.",
        metavar="FAMILY",
    )
    causes: int | None = flag("Causes in under-reporting and competing-modes (default: as the data record).")
    components: int | None = flag("Populations in mixed-population (default 2).")
    pieces: int | None = flag("Pieces in piecewise-weibull (default: chosen).")
    fix: list[str] | None = flag(
        "Hold a parameter: shape=2, rate=0.1,? or initial=stationary. Repeatable.", metavar="NAME=VALUE"
    )
    free: list[str] | None = flag("Estimate a parameter that is held by default: perfect_repair.", metavar="NAME")
    memory: str | None = flag("In virtual-age: all or last; or one for repairs and one for PMs, as in last,all.")
    harm: bool = flag("In virtual-age, let an effect be negative.", False)
    late_start: str | None = flag("What to assume before a late start: no-renewal or same-calendar.")
    frailty: bool = flag("Give each unit a hidden factor of its own on its rate of failures.", False)
    shared: str | None = flag("Frailty for parts: the column of batches that share a factor.", metavar="COLUMN")

    def build(self, name: str) -> "jaxrel.Model":
        if not (self.frailty or self.shared):
            return self._base(name)
        own = [each for each in self.fix or [] if pair("fix", each)[0] == "variance"]
        variance = numbers("variance", pair("fix", own[-1])[1]) if own else None
        base = replace(self, fix=[each for each in self.fix or [] if each not in own])._base(name)
        return jaxrel.Frailty(base, variance, self.shared)

    def _warranty(self, kind: Any) -> "jaxrel.Model":
        """Its life may be any model of one, which takes the other flags."""
        by_mode = "=" in (self.lifetime or "")
        own: dict = dict.fromkeys(("fix", "free", *OF_WARRANTY, *["lifetime"] * (not by_mode)))
        life = replace(self, **own)._base("competing-modes" if by_mode else self.lifetime or "weibull")
        return kind(life, **self.laws(), wears_by=self.wears_by or "age")

    def _base(self, name: str) -> "jaxrel.Model":
        kind = class_of(name)
        takes = dict(list(inspect.signature(kind.__init__).parameters.items())[1:])
        values: dict[str, Setting] = dict.fromkeys(each.replace("-", "_") for each in self.free or [])
        for key, text in (pair("fix", each) for each in self.fix or []):
            values[key.replace("-", "_")] = _value(takes.get(key.replace("-", "_")), key, text)
        if "sales_lag" in takes:
            return self._warranty(kind).holding(**values)  # type: ignore[arg-type]
        refuse_flags(given_flags({key: vars(self)[key] for key in OF_WARRANTY}), kind.name)
        structure = given_flags({key: vars(self)[key] for key in FORMS})
        if "," in (self.memory or ""):
            structure["memory"] = structure["memory"].split(",")
        refuse_flags(structure.keys() - takes.keys(), kind.name)
        known = [key for key in takes if key not in FORMS]
        if "=" in (self.lifetime or ""):
            by_mode = (pair("lifetime", each) for each in (self.lifetime or "").split(","))
            structure["lifetime"] = {mode: class_of(family, "--lifetime")() for mode, family in by_mode}
            return kind(**structure).holding(**values)  # type: ignore[arg-type]
        if "lifetime" in takes:
            law = class_of(self.lifetime, "--lifetime") if self.lifetime else type(vars(kind())["lifetime"])
            known += law().values()
            structure["lifetime"] = law(**{key: values.pop(key) for key in law().values() if key in values})
        for key in values.keys() - set(known):
            raise InputError(f"{kind.name} has no parameter {key!r}; it has {', '.join(known)}")
        return kind(**structure, **values)


def candidate(text: str) -> "jaxrel.Model":
    """A name with settings after colons, as in markov-switching:states=3 or power-law:frailty."""
    name, *settings = text.split(":")
    structure = Structure(fix=[])
    for setting in settings:
        key, _, value = setting.partition("=")
        if (key := key.replace("-", "_")) in SIZES and not value.isdigit():
            raise InputError(f"{key} must be a whole number in {text!r}")
        if setting in ("frailty", "harm"):
            setattr(structure, key, True)
        elif key in (*FORMS, *OF_WARRANTY, "shared") and key != "harm":
            setattr(structure, key, int(value) if key in SIZES else value)
        else:
            structure.fix = [*(structure.fix or []), setting]
    return structure.build(name)


def usual_candidates(reads: type["Data"]) -> list[str]:
    kinds = {name: class_of(name) for name in MODELS | PLUGGED_IN}
    return [f"{name}:{form}".rstrip(":") for name, k in kinds.items() if k.reads is reads for form in k.usual_forms]

"""`jaxrel forecast`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import jaxrel

from ..data.cover import claims_stop_at, within_warranty
from ..errors import InputError, check_count
from .covariates import Stated, Terms, stated
from .models import Structure, is_model
from .options import (
    By,
    Output,
    Pool,
    Report,
    Seed,
    command_line,
    flag,
    gathered,
    given_flags,
    numbers,
    pair,
    pooled_names,
    refuse_flags,
)
from .reading import Reading
from .records import grounds_of
from .running import Running
from .terminal import say

if TYPE_CHECKING:
    from ..data import Data
    from ..results.forecasts.forecast import Forecast


MAY_BE_COLUMNS = ("usage",)
PlanValue = str | float | Sequence[float] | dict | None


@dataclass
class Planning:
    plan: str | None = flag("as-before: PMs and replacements go on as the record has them.")
    pm_times: str | None = flag("Planned PMs, as times from now.", metavar="T,...")
    pm_every: float | None = flag("In place of those, the time between PMs.")
    pm_from: str | None = flag(
        "Whether --pm-every counts from now, or from each unit's last PM, as by default with --plan.",
        metavar="now|last",
    )
    usage: str | None = flag("The age that a unit gains in one unit of the horizon: a number or a column.")
    replace: bool = flag("Failed parts are replaced by new ones, which can fail too.", False)
    replace_at: float | None = flag("The age at which a working part, or unit, is replaced.")
    keep_silent: bool = flag("Take units that have long been silent to be in service.", False)
    shipments: str | None = flag("New units: so many in each unit of time, a list, or TIME:COUNT,...")
    failure_cost: float | None = flag("The cost of one failure.")
    planned_cost: float | None = flag("The cost of one PM or planned replacement.")

    def keywords(self) -> dict:
        return dict(_keyword(name, value) for name, value in given_flags(vars(self)).items())


def _keyword(name: str, value: str | float) -> tuple[str, PlanValue]:
    """A flag of `Planning`, or a change given with --versus, as a keyword argument of `Fit.forecast`."""
    name = {"failure_cost": "cost", "planned_cost": "pm_cost"}.get(name := name.replace("-", "_"), name)
    if not isinstance(value, str):
        return name, value
    if name in ("replace", "keep_silent"):
        return name, value.lower() in ("1", "yes", "true")
    if name in ("plan", "pm_from"):
        return name, None if value == "none" else value
    if name == "shipments" and ":" in value:
        return name, dict(
            numbers(name, each.replace(":", ",", 1)) if ":" in each else (None, None) for each in value.split(",")
        )
    try:
        return name, numbers(name, value) if value != "none" else {"pm_times": (), "shipments": ()}.get(name)
    except InputError:
        if name not in MAY_BE_COLUMNS:
            raise
        return name, value


def _read(files: list[str], model: "jaxrel.Model", reading: Reading, used: list[str | None]) -> "Data":
    """`--warranty` may be hypothetical, so the data are censored at that age only if their claims do stop there."""
    events = model.reads is jaxrel.Events
    if model.forecasting().counts_claims:  # lags hide where they stop; another cover is a plan, for --versus
        return reading.read(files, events, used, cautions=False)
    data, age = replace(reading, warranty=None).read(files, events, used, cautions=False), reading.warranty
    if age and isinstance(data, jaxrel.Lifetimes) and data.labels.reach is not None and claims_stop_at(data, age):
        say(f"Claims stop at age {age:g}, so the fit takes no part to be at risk past it.")
        return within_warranty(data, age)
    return data


def fit_of(
    source: list[str],
    by: str | None,
    terms: Terms,
    structure: Structure,
    reading: Reading,
    options: dict,
    used: Sequence[str] = (),
) -> "jaxrel.Fit":
    if len(source) == 1 and not is_model(source[0]):
        given = (
            vars(structure)
            | vars(replace(reading, warranty=None))
            | vars(terms)
            | {"by": by, "pool": options.get("pool")}
        )
        refuse_flags((name for name, value in given.items() if value), "a saved fit")
        return jaxrel.load(source[0])
    if len(source) == 1:
        raise InputError("give a saved fit, or a model and a file")
    if source[0].endswith(".jaxrel"):
        raise InputError("give a saved fit's newer files with --data")
    model = structure.build(source[0])
    data = _read(source[1:], model, reading, [by, structure.shared, *terms.columns, *used])
    return jaxrel.fit(model, data, by=by, **terms.keywords(), **options)


def _versus(ahead: "Forecast", changes: list[str]) -> tuple[dict, str]:
    from ..wording import with_range

    columns, others = ahead.fit._description.columns * (ahead.fit._description.covariates is not None), dict[str, Any]()
    for each in changes:
        if (name_and_value := pair("versus", each))[0] in columns and not hasattr(
            Planning, name_and_value[0].replace("-", "_")
        ):
            others["covariates"] = others.get("covariates", ahead._scenario.covariates or {}) | stated("versus", [each])
        else:
            others |= dict([_keyword(*name_and_value)])
    found = ahead.versus(**others)
    opening = f"With {' and '.join(changes)}, failures change by"
    if ahead.fit.by is not None:
        return found._asdict(), f"{opening} {np.nansum(found.expected):+,.1f} in all."
    text = "{} {:+,.1f} ({:+,.0f} to {:+,.0f})".format(opening, *found[:3])
    cost = f", and the cost by {with_range(list(found.cost))}"
    return found._asdict(), f"{text}{cost * bool(np.isfinite(found.cost[0]))}."


@gathered
def forecast(
    source: Annotated[
        list[str], typer.Argument(metavar="FIT.jaxrel | MODEL FILE...", help="A saved fit, or a model and its data.")
    ],
    horizon: Annotated[float, typer.Option(help="The coming period.")],
    level: Annotated[float, typer.Option(help="The chance that the range holds the count.")] = 0.9,
    service: Annotated[float, typer.Option(help="The chance that the stock, or the reserve, is enough.")] = 0.95,
    periods: Annotated[int | None, typer.Option(help="Also give the counts in so many equal periods.")] = None,
    versus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Compare a plan that differs, as in pm-every=50, or a covariate. Repeatable."
        ),
    ] = None,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also forecast the last horizon from the data before it.")
    ] = False,
    cuts: Annotated[
        int | None, typer.Option(help="Try the forecast at so many earlier dates, and correct it by its errors there.")
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A newer file for a saved fit to forecast from. Repeatable, as for a log."),
    ] = None,
    uncertainty: Annotated[str, typer.Option(help="auto, refits, normal or none.")] = "auto",
    refits: Annotated[int, typer.Option(help="How many data sets to simulate and fit.")] = 1000,
    by: By = None,
    pool: Pool = None,
    covariate: Stated = None,
    report: Report = None,
    seed: Seed = 0,
    *,
    planning: Planning,
    structure: Structure,
    terms: Terms,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """How many will fail, which units, and how many spares to hold. --out writes the units, or the periods if asked."""
    from ..report.answers import TRIED, forecast_page
    from ..report.page import Finding
    from ..results.forecasts.claims import ClaimsForecast

    output.check(report, sources=reading.paths([*source, *(data or ())]))
    if periods is not None:
        check_count("periods", periods)
    if data and len(source) > 1:
        raise InputError("--data is for a saved fit; a model is fitted to the files that follow its name")
    how: dict = {"uncertainty": uncertainty, "refits": refits, "seed": seed}
    with running.options("fitting") as options:
        fit = fit_of(
            source, by, terms, structure, Reading() if data else reading, options | {"seed": seed} | pooled_names(pool)
        )
        used = [fit.by, *fit._description.columns]
        newer = _read(data, fit._fitted.model, reading, used) if data else None
        plan: dict = planning.keywords() | {
            "warranty": reading.warranty,
            "covariates": stated("covariate", covariate) or None,
        }
        ahead, extras = fit.forecast(horizon, level, data=newer, cuts=cuts or None, **plan, **how), []
        past = fit.backtest(horizon, level, **how) if backtest else None
    tables = {"forecasts": ahead.to_frame(service), "units": ahead.units}
    tables |= {"periods": ahead.by_period(periods)} if periods else {}
    tables |= {"modes": ahead.by_mode()} if ahead.modes else {}
    tables |= {"lots": ahead.by_lot(periods or 1)} if isinstance(ahead, ClaimsForecast) else {}
    record: dict = {"horizon": horizon, "level": level, "service": service, "notes": ahead._cautions()}
    record |= grounds_of(ahead)
    if versus:
        record["versus"], text = _versus(ahead, versus)
        extras.append(Finding("What would the other plan change?", "", text))
    if past is not None:
        outcome = {"actual": past.actual, "notes": past.forecast.notes}
        record["backtest"] = past.forecast.to_frame(service).to_dicts()[0] | outcome
        extras.append(Finding(TRIED, "", " ".join([past.summary(), *past.forecast._groups[0].draws.notes])))
    if report is not None:
        forecast_page(ahead, service, periods, extras, past).write(report, command_line())
    output.emit(
        lambda: tables["periods" if periods else "units"],
        lambda: record | {name: table.to_dicts() for name, table in tables.items()},
        lambda: ahead._text(service, periods, [each.text for each in extras]),
    )
    for note in ahead._cautions():
        say(f"Note: {note}")

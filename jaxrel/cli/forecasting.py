"""`jaxrel forecast`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .models import Structure, is_model
from .options import By, Output, Report, Seed, command_line, flag, gathered, numbers, pair
from .reading import Reading
from .running import Running
from .terminal import say

if TYPE_CHECKING:
    from ..analysis.forecast import Forecast
    from ..analysis.result import Fit


@dataclass
class Planning:
    pm_times: str | None = flag("Planned PMs, as times from now.", metavar="T,...")
    pm_every: float | None = flag("In place of those, the time between PMs.")
    usage: str | None = flag("The age that a unit gains in one unit of the horizon: a number or a column.")
    replace: bool = flag("Failed parts are replaced by new ones, which can fail too.", False)
    shipments: str | None = flag("New units: so many in each unit of time, a list, or TIME:COUNT,...")
    warranty: float | None = flag("The age past which failures are not counted.")
    failure_cost: float | None = flag("The cost of one failure.")
    planned_cost: float | None = flag("The cost of one PM.")

    def keywords(self) -> dict:
        return dict(
            _keyword(name, value) for name, value in vars(self).items() if value is not None and value is not False
        )


def _keyword(name: str, value: object) -> tuple[str, object]:
    name = {"failure_cost": "cost", "planned_cost": "pm_cost"}.get(name := name.replace("-", "_"), name)
    if not isinstance(value, str):
        return name, value
    if name == "replace":
        return name, value.lower() in ("1", "yes", "true")
    if name == "shipments" and ":" in value:
        return name, dict(
            numbers(name, each.replace(":", ",", 1)) if ":" in each else (None, None) for each in value.split(",")
        )
    try:
        return name, numbers(name, value) if value != "none" else {"pm_times": (), "shipments": ()}.get(name)
    except InputError:
        if name != "usage":
            raise
        return name, value


def _fit_of(
    source: list[str], by: str | None, covariates: str | None, structure: Structure, reading: Reading, options: dict
) -> "Fit":
    import jaxrel

    if len(source) == 1 and not is_model(source[0]):
        for name in (
            n for n, v in (vars(structure) | vars(reading) | {"by": by, "covariates": covariates}).items() if v
        ):
            raise InputError(f"--{name.replace('_', '-')} does not apply to a saved fit")
        return jaxrel.load(source[0])
    if len(source) == 1:
        raise InputError("give a saved fit, or a model and a file")
    model, columns = structure.build(source[0]), [name.strip() for name in covariates.split(",")] if covariates else []
    data = reading.read(source[1:], model.reads is jaxrel.Events, [by, structure.shared, *columns], cautions=False)
    return jaxrel.fit(model, data, by=by, covariates=columns, **options)


def _versus(ahead: "Forecast", changes: list[str]) -> tuple[dict, str]:
    import numpy as np

    from ..core.findings import with_range

    found = ahead.versus(**dict(_keyword(*pair("versus", each)) for each in changes))
    if ahead.fit.by is not None:
        return (
            found._asdict(),
            f"With {' and '.join(changes)}, failures change by {np.nansum(found.expected):+,.1f} in all.",
        )
    text = "With {}, failures change by {:+,.1f} ({:+,.0f} to {:+,.0f})".format(" and ".join(changes), *found[:3])
    cost = f", and the cost by {with_range(list(found.cost))}"
    return found._asdict(), f"{text}{cost * bool(np.isfinite(found.cost[0]))}."


@gathered
def forecast(
    source: Annotated[
        list[str], typer.Argument(metavar="FIT.jaxrel | MODEL FILE...", help="A saved fit, or a model and its data.")
    ],
    horizon: Annotated[float, typer.Option(help="The coming period.")],
    level: Annotated[float, typer.Option(help="The chance that the range holds the count.")] = 0.9,
    service: Annotated[float, typer.Option(help="The chance that the stock is enough.")] = 0.95,
    periods: Annotated[int | None, typer.Option(help="Also give the counts in so many equal periods.")] = None,
    versus: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Compare a plan that differs, as in pm-every=50. Repeatable."),
    ] = None,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also forecast the last horizon from the data before it.")
    ] = False,
    uncertainty: Annotated[str, typer.Option(help="auto, refits, normal or none.")] = "auto",
    refits: Annotated[int, typer.Option(help="How many data sets to simulate and fit.")] = 1000,
    by: By = None,
    covariates: Annotated[str | None, typer.Option(metavar="COLUMN,...", help="As for fit.")] = None,
    report: Report = None,
    seed: Seed = 0,
    *,
    planning: Planning,
    structure: Structure,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """How many will fail, which units, and how many spares to hold. --out writes the units, or the periods if asked."""
    from ..analysis.summary import as_text
    from ..report.page import Finding

    output.check(report, sources=reading.paths(source))
    how: dict = {"uncertainty": uncertainty, "refits": refits, "seed": seed}
    with running.options("fitting") as options:
        fit = _fit_of(source, by, covariates, structure, reading, options | {"seed": seed})
        ahead, extras = fit.forecast(horizon, level, **planning.keywords(), **how), []
        past = fit.backtest(horizon, level, **how) if backtest else None
    tables = {"forecasts": ahead.to_frame(service), "units": ahead.units}
    tables |= ({"periods": ahead.by_period(periods)} if periods else {}) | (
        {"modes": ahead.by_mode()} if ahead.modes else {}
    )
    record: dict = {"horizon": horizon, "level": level, "service": service, "notes": ahead._cautions()}
    if versus:
        record["versus"], text = _versus(ahead, versus)
        extras.append(Finding("What would the other plan change?", "", text))
    if past is not None:
        record["backtest"] = past.forecast.to_frame(service).to_dicts()[0] | {
            "actual": past.actual,
            "notes": past.forecast.notes,
        }
        extras.append(
            Finding(
                "Would it have been right before?",
                "",
                " ".join([past.summary(), *past.forecast._groups[0].draws.notes]),
            )
        )
    if report is not None:
        from ..report.answers import forecast_page

        forecast_page(ahead, service, periods, extras, past).write(report, command_line())
    said = "\n".join([*ahead._sentences(service), *(each.text for each in extras)])
    output.emit(
        lambda: tables["periods" if periods else "units"],
        lambda: record | {name: table.to_dicts() for name, table in tables.items()},
        lambda: "\n\n".join([said, *map(as_text, ahead._grids(service, periods))]),
    )
    for note in ahead._cautions():
        say(f"Note: {note}")

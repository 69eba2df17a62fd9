"""`jaxrel analyze`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

import jaxrel

from ..errors import printable
from .models import PLUGGED_IN, Lags
from .options import By, Files, Level, Output, PlannedCost, Report, Seed, command_line, gathered
from .reading import Reading
from .records import fits_json, grounds_of
from .running import Running

if TYPE_CHECKING:
    from ..auto.analysis import Analysis

MOST_LISTED = 3000


def _record(found: "Analysis", level: float) -> dict:
    record: dict = {"findings": [each._asdict() for each in found.findings], "cautions": found.cautions}
    if found._verdicts.entries:
        record["best"] = {"model": found.best._description.name} | json.loads(fits_json(found.best, level))[0]
    if found.forecast is not None:
        record["forecast"] = found.forecast.to_frame().to_dicts()[0] | grounds_of(found.forecast)
    tables = {name: getattr(found, name) for name in ("drivers", "pareto", "worst_units", "plans", "lots")}
    record |= {name: each.head(MOST_LISTED).to_dicts() for name, each in tables.items() if each.height}
    if found._several and (pooled := found.pooled) is not None:
        record["pooled"] = {
            name: each.head(MOST_LISTED).to_dicts() for name, each in pooled._further_tables(level).items()
        }
    return record | {"candidates": found.table.to_dicts()}


@gathered
def analyze(
    files: Files,
    by: By = None,
    horizon: Annotated[float | None, typer.Option(help="Forecast the failures in this coming period.")] = None,
    cuts: Annotated[int, typer.Option(help="Try that forecast at so many earlier dates; 0 for none.")] = 8,
    planned_cost: PlannedCost = None,
    failure_cost: Annotated[
        float | None,
        typer.Option(help="The cost of one failure. With both, there is a plan; alone, it prices warranty claims."),
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="COLUMN,...", help="Try only these as drivers of the failures; or none.")
    ] = None,
    level: Level = 0.95,
    report: Report = None,
    seed: Seed = 0,
    *,
    lags: Lags,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Start here: check a file, find the model that suits it, and answer in plain words."""
    output.check(report, sources=reading.paths(files))
    data = reading.read(files, reading.shows_a_log(files), [by], cautions=False)
    asked: dict = {"by": by, "horizon": horizon, "cuts": cuts, "level": level, "seed": seed}
    asked["columns"] = None if columns is None else [] if columns == "none" else [*map(str.strip, columns.split(","))]
    costs: dict = {"planned_cost": planned_cost, "failure_cost": failure_cost}
    with running.options("fitting candidates") as options:
        found = jaxrel.analyze(data, extra=list(PLUGGED_IN.values()), **asked, **costs, **lags.laws(), **options)
        found._asked = found._asked._replace(source=reading.as_flags(files))
        groups = [f"== {printable(name)}: {own.summary(False)}" for name, own in found._detailed.items()]
        text = "\n\n".join([found.summary(), *groups])
        record = _record(found, level)
        if by:
            record["groups"] = {name: _record(own, level) for name, own in found._detailed.items()}
        page = None if report is None else found._page()
    output.emit(lambda: found.table, lambda: record, lambda: text)
    if page is not None and report is not None:  # last, so that a full disk does not cost the answers
        page.write(report, command_line())

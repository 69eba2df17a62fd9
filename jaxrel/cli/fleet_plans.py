"""`jaxrel plan`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrel

from ..errors import InputError
from ..runtime.cache_folder import use_compilation_cache
from .covariates import Terms
from .fitting import SAVED
from .forecasting import fit_of
from .models import Structure
from .options import By, Output, Pool, Report, Seed, command_line, gathered, numbers, pair, pooled_names
from .reading import Reading

FORMS = "A number or a column; or NAME=that, for a job (pm or replace), a kind, or KIND:JOB. Repeatable."


def _amount(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _amounts(name: str, texts: list[str]) -> Any:
    if len(texts) == 1 and "=" not in texts[0]:
        return _amount(texts[0])
    found: dict = {}
    for key, value in (pair(name, each) for each in texts):
        kind, _, job = key.rpartition(":")
        if not isinstance(own := found.setdefault(kind, {}) if kind else found, dict):
            raise InputError(f"--{name} is given for {kind} both whole and by job")
        own[job] = _amount(value)
    return found


@gathered
def plan(
    source: Annotated[
        list[str],
        typer.Argument(
            metavar="FIT.jaxrel... | MODEL FILE...",
            help="Saved fits, each as FILE or KIND=FILE, which share the limits; or a model and its data.",
        ),
    ],
    horizon: Annotated[float, typer.Option(help="The coming time.")],
    planned_cost: Annotated[list[str], typer.Option(metavar="COST", help=f"Of one job. {FORMS}")],
    failure_cost: Annotated[list[str], typer.Option(metavar="COST", help="Of one failure; or KIND=that. Repeatable.")],
    periods: Annotated[
        int | None, typer.Option(help="How many equal ones the horizon has (default 1, or as a list has).")
    ] = None,
    budget: Annotated[
        str | None, typer.Option(metavar="AMOUNT,...", help="For jobs in every period, or in each.")
    ] = None,
    capacity: Annotated[
        str | None, typer.Option(metavar="HOURS,...", help="Likewise the crew's hours, or jobs.")
    ] = None,
    hours: Annotated[list[str] | None, typer.Option(help="That a job takes, given as its cost is (default 1).")] = None,
    due: Annotated[
        list[str] | None, typer.Option(metavar="UNIT=TIME", help="It must have a job by then. Repeatable.")
    ] = None,
    discount: Annotated[float, typer.Option(help="A continuous rate, per unit of the horizon.")] = 0.0,
    usage: Annotated[
        list[str] | None, typer.Option(help="The age gained in a unit of the horizon, or its column.")
    ] = None,
    extrapolate: Annotated[
        bool, typer.Option("--extrapolate", help="Let units go longer without a job than the record shows.")
    ] = False,
    by: By = None,
    pool: Pool = None,
    level: Annotated[float, typer.Option(help="The chance that a range holds.")] = 0.9,
    report: Report = None,
    seed: Seed = 0,
    *,
    terms: Terms,
    structure: Structure,
    output: Output,
    reading: Reading,
) -> None:
    """Choose which unit gets which job in which period, under a budget and a crew. --out writes the work list."""
    saved = all(each.endswith(SAVED) for each in source)
    files = (
        [pair("plan", each) if "=" in each and not Path(each).exists() else (Path(each).stem, each) for each in source]
        if saved
        else []
    )
    output.check(report, sources=[path for _, path in files] or reading.paths(source[1:]))
    use_compilation_cache()
    asked: dict = {
        "planned_cost": planned_cost,
        "failure_cost": failure_cost,
        "hours": hours or ["1"],
        "usage": usage or ["1"],
    }
    asked = {name: _amounts(name.replace("_", "-"), texts) for name, texts in asked.items()}
    asked |= {name: numbers(f"--{name}", text) for name, text in (("budget", budget), ("capacity", capacity)) if text}
    if periods is None and re.fullmatch(r"\d{1,3}(,\d{3})+", budget or ""):
        raise InputError(f"is --budget {budget} one number? Then leave out its commas. For a list, give --periods too")
    asked["due"] = {unit: numbers("--due", time) for unit, time in (pair("due", each) for each in due or [])}
    if len(dict(files)) < len(files):
        raise InputError("two saved fits have one name; name each, as in KIND=FILE")
    columns = [each.rpartition("=")[2] for each in (*planned_cost, *failure_cost, *(hours or ()), *(usage or ()))]
    how: tuple = by, terms, structure, reading, pooled_names(pool), columns
    fits: Any = {name: fit_of([path], *how) for name, path in files} or fit_of(source, *how)
    fits = next(iter(fits.values())) if len(files) == 1 and files[0][1] == source[0] else fits
    found = jaxrel.plan(
        fits, horizon, **asked, periods=periods, discount=discount, extrapolate=extrapolate, level=level, seed=seed
    )

    def record() -> dict:
        tables = {"work": found.work, "by_period": found.by_period, "comparison": found.comparison}
        own = {
            "horizon": horizon,
            "level": level,
            "gap": found.gap,
            "assumptions": found.assumptions,
            "notes": found.notes,
        }
        return own | {
            name: each.to_dicts() for name, each in (tables | {"cost_by_budget": found.cost_by_budget()}).items()
        }

    output.emit(lambda: found.work, record, found.summary)
    if report is not None:
        from ..planning.page import page_of

        page_of(found).write(report, command_line())

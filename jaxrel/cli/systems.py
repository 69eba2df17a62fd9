"""`jaxrel system`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrel

from ..errors import InputError
from ..runtime.cache_folder import use_compilation_cache
from .covariates import stated
from .fitting import SAVED
from .models import law_of
from .options import Level, Output, Report, command_line, gathered, numbers, pair


def _part(name: str, text: str) -> Any:
    if Path(text).is_file():
        return text
    path, mark, settings = text.partition(f"{SAVED}:")
    if mark or text.endswith(SAVED):
        return path + SAVED * bool(mark), stated(name, settings.split(":") if mark else [])
    if not isinstance(law := law_of(name, text), jaxrel.Model):
        raise InputError(f"part {name!r} must be a saved fit, a law, or a mean life; got {text!r}")
    return law


@gathered
def system(
    diagram: Annotated[
        str, typer.Argument(help='Such as "board & (pump | pump)", "2 of (a, b, c)" or "standby(a, a)".')
    ],
    parts: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=PART...",
            help="A saved fit, with any covariates, as in pump.jaxrel:load=2; a law, as in weibull:shape=2:scale=900; "
            "or a mean life, for a constant hazard.",
        ),
    ],
    at: Annotated[str | None, typer.Option(metavar="T,...", help="Reliability at these ages.")] = None,
    b_life: Annotated[
        str, typer.Option(metavar="PERCENT,...", help="Ages by which these percentages fail.")
    ] = "1,10,50",
    repair_time: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]TIME", help="For availability: of all parts, or of each.")
    ] = None,
    level: Level = 0.95,
    report: Report = None,
    *,
    output: Output,
) -> None:
    """Give a system's reliability, lives and availability, and the parts that matter most."""
    if any("=" not in each for each in parts) or len(named := dict(pair("part", each) for each in parts)) < len(parts):
        raise InputError("give each part once, as NAME=PART")
    output.check(report, sources=list(named.values()))
    use_compilation_cache()
    built, times = jaxrel.System(diagram, {name: _part(name, text) for name, text in named.items()}), repair_time or []
    usual = [numbers("--repair-time", each) for each in times if "=" not in each]
    own = {
        name: numbers("--repair-time", time)
        for name, time in (pair("repair-time", each) for each in times if "=" in each)
    }
    repairs = (dict.fromkeys(built._parts, usual[-1]) if usual else {}) | own
    found = built._answers(numbers("--at", at) if at else (), numbers("--b-life", b_life), repairs or None, level)
    record = {
        "diagram": built.diagram,
        "level": level,
        "predictions": found.table.to_dicts(),
        "importance_at": found.age,
    }
    record |= {"importance": found.importance.to_dicts(), "availability": found.availability, "notes": found.notes}
    output.emit(lambda: found.table, lambda: record, partial(found.as_text, built.diagram))
    if report is not None:
        from ..report.page import MOST_ROWS, Finding, Page

        answer, drawing = (
            Finding("How long will it last?", "", " ".join(found.sentences)),
            partial(jaxrel.plot.diagram, built, found.age),
        )
        page = Page(
            "A system of parts",
            None,
            [answer],
            (),
            [drawing],
            found.notes,
            found.grids(MOST_ROWS),
            subject=built.diagram[:400],
        )
        page._replace(method=["Bounds are from draws of each fit's parameters."]).write(report, command_line())

"""`jaxrel select` and `jaxrel compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import polars as pl
import typer

import jaxrel

from .models import candidate, class_of, is_model, usual_candidates
from .options import By, Files, Output, Replications, Report, Seed, command_line, gathered, refuse_flags
from .reading import Reading, kind_and_path
from .records import fits_json
from .running import Running
from .terminal import say

if TYPE_CHECKING:
    from ..selection.tests import Selection


def _chosen(selection: "Selection", level: float, replications: int, seed: int, whole: bool) -> list[dict]:
    """For each group: its number of causes, its fit, and whether a plain mixture would do. Unless `whole`, the fit
    is only its parameters, which spares working out their errors."""
    from ..selection.tests import enough_to_accept, independence_test

    states = np.atleast_1d(selection.states)
    entries: list[dict] = [{} for _ in states]
    for k in np.unique(states):
        every, groups = selection.fits[max(k, 1)], np.flatnonzero(states == k)
        fit = every._some(groups, every.by)
        p_values = np.full(len(groups), np.nan)
        if k > 1:
            method = "wald" if selection.method == "wald" else "bootstrap"
            enough = enough_to_accept(level, replications)
            test = independence_test(fit, method=method, replications=replications, seed=seed, enough=enough)
            p_values[:] = test.p_value
        records = json.loads(fits_json(fit)) if whole else [{"params": each.params} for each in fit]
        for group, record, p in zip(groups, records, p_values, strict=True):
            tests = [
                {"states": n} | {name: np.atleast_1d(getattr(test, name))[group] for name in ("statistic", "p_value")}
                for n, test in selection.tests.items()
                if n <= k + 1
            ]
            mixture = None if np.isnan(p) else bool(p > level)
            entries[group] = record | {
                "states": int(k),
                "tests": tests,
                "independence_p": p,
                "mixture_would_do": mixture,
                "cautions": selection.notes[group] if selection.groups else selection.notes,
            }
    return entries


@gathered
def select(
    files: Files,
    by: By = None,
    method: Annotated[str, typer.Option(help="bootstrap, wald (the published test) or bic.")] = "bootstrap",
    level: Annotated[float, typer.Option(help="The tests' rate of false alarms.")] = 0.05,
    max_states: Annotated[int, typer.Option(help="The most causes to try.")] = 4,
    lifetime: Annotated[
        str | None, typer.Option(metavar="FAMILY", help="The law of a gap (default exponential).")
    ] = None,
    frailty: Annotated[bool, typer.Option("--frailty", help="Let the units differ too.")] = False,
    model: Annotated[
        str | None, typer.Option(help="Count the states of this model, as in hidden-health:generator=progressive.")
    ] = None,
    replications: Replications = 999,
    seed: Seed = 0,
    *,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Find the number of hidden causes, their rates, and whether a plain mixture would do."""
    from ..results.summary import as_text, frame_grid

    output.check(sources=reading.paths(files))
    law = class_of(lifetime or "exponential", "--lifetime")()
    data = reading.read_log(files, [by])
    with running.options("testing") as options:
        settings: dict = {"by": by, "method": method, "level": level, "max_states": max_states, "lifetime": law}
        settings |= {"frailty": frailty, "replications": replications, "seed": seed}
        if model is not None:
            refuse_flags(["lifetime"] * bool(lifetime), "--model")
            settings |= {"lifetime": None, "model": lambda states: candidate(f"{model}:states={states}")}
        selection = jaxrel.select_states(data, **settings, **options)
        if model is not None:
            return output.table(
                selection.to_frame(), "states", f"Number of states by {method}:", method=method, level=level
            )
        entries = _chosen(selection, level, replications, seed, output.json or output.out is not None)
    frame = selection.to_frame()
    for name in law.values():
        estimates = [", ".join(f"{value:.4g}" for value in each["params"][name]) for each in entries]
        frame = frame.with_columns(pl.Series(name, estimates))
    verdicts = [{True: "yes", False: "no", None: None}[each["mixture_would_do"]] for each in entries]
    frame = frame.with_columns(
        pl.Series("independence p", [each["independence_p"] for each in entries]),
        pl.Series("mixture would do", verdicts, pl.String),
    )
    heading = f"Number of causes by {method}" + (f" at level {level:g}" if method != "bic" else "")
    heading += " (the published test, which raises many false alarms)" * (method == "wald")
    shown = frame.drop(pl.selectors.starts_with("p " if method == "bic" else "statistic"))
    record = {"method": method, "level": level, "fits": entries}
    output.emit(lambda: frame, lambda: record, lambda: as_text(frame_grid(heading, shown)))
    for note in dict.fromkeys(note for each in entries for note in each["cautions"]):
        names = [name for name, each in zip(selection.groups or [], entries, strict=False) if note in each["cautions"]]
        say(f"Note: {', '.join(names[:8])}{' and others' * (len(names) > 8)}{': ' * bool(names)}{note}")


@gathered
def compare(
    file: Annotated[str, typer.Argument(metavar="FILE...", help="The table, or the files of a log, as for fit.")],
    models: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="Candidates (default: all that suit the file).")
    ] = None,
    by: By = None,
    replications: Replications = 199,
    report: Report = None,
    seed: Seed = 0,
    *,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Rank models by AIC and BIC, and check each against its residuals.

    A candidate may carry settings after colons, as in markov-switching:states=3, brown-proschan:perfect_pm=1 or
    power-law:frailty.
    """
    files = [file, *filter(_is_file, models or [])]
    models = [text for text in models or [] if text not in files]
    output.check(report, sources=reading.paths(files))
    if not models:
        models = usual_candidates(jaxrel.Events if reading.shows_a_log(files) else jaxrel.Lifetimes)
    candidates = {text: candidate(text) for text in models}
    data = reading.read(files, next(iter(candidates.values())).reads is jaxrel.Events, [by])
    with running.options("comparing") as options:
        found = jaxrel.compare(candidates, data, by=by, replications=replications, seed=seed, **options)
        if report is not None:
            from ..report.answers import comparison_page

            comparison_page(found, data).write(report, command_line())
    heading = "Best AIC first. A small fit_p means that the model misses something in the data."
    output.table(found.table, "models", heading)


def _is_file(text: str) -> bool:
    return not is_model(text.split(":")[0]) and Path(kind_and_path(text)[1]).is_file()

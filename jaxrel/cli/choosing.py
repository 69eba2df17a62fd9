"""`jaxrel select` and `jaxrel compare`."""

import dataclasses
from typing import Annotated, Any

import typer

from ..errors import InputError
from .fitting import fit_record
from .options import FAMILIES, By, File, Output, Reading, Replications, Seed, Structure, gathered
from .running import Running


def _chosen(selection: Any, level: float, replications: int, seed: int) -> list[dict[str, Any]]:
    """For each group: its number of causes, its fit, and whether a plain mixture would do."""
    import numpy as np

    from ..analysis.choice import enough_to_accept, independence_test

    states, names = np.atleast_1d(selection.states), selection.groups or [None]
    entries: list[dict[str, Any]] = [{} for _ in names]
    for k in np.unique(states):
        whole, groups = selection.fits[max(k, 1)], np.flatnonzero(states == k)
        fit = whole._some(groups, whole.by)
        p_values = np.full(len(groups), np.nan)
        if k > 1:
            method, enough = (
                "wald" if selection.method == "wald" else "bootstrap",
                enough_to_accept(level, replications),
            )
            p_values[:] = independence_test(
                fit, method=method, replications=replications, seed=seed, enough=enough
            ).p_value
        for group, record, p in zip(groups, fit_record(fit)["fits"], p_values, strict=True):
            tests = [
                {
                    "states": n,
                    "statistic": np.atleast_1d(test.statistic)[group],
                    "p_value": np.atleast_1d(test.p_value)[group],
                }
                for n, test in selection.tests.items()
                if n <= k + 1
            ]
            mixture = None if np.isnan(p) else bool(p > level)
            entries[group] = record | {
                "states": int(k),
                "tests": tests,
                "independence_p": p,
                "mixture_would_do": mixture,
            }
    return entries


@gathered
def select(
    file: File,
    by: By = None,
    method: Annotated[str, typer.Option(help="bootstrap, wald (the published test) or bic.")] = "bootstrap",
    level: Annotated[float, typer.Option(help="The tests' rate of false alarms.")] = 0.05,
    max_states: Annotated[int, typer.Option(help="The most causes to try.")] = 4,
    lifetime: Annotated[
        str | None, typer.Option(metavar="FAMILY", help="The law of a gap (default exponential).")
    ] = None,
    replications: Replications = 999,
    seed: Seed = 0,
    *,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Find the number of hidden causes, their rates, and whether a plain mixture would do."""
    import polars as pl

    import jaxrel

    from ..analysis.summary import as_text, frame_grid

    output.check(source=file)
    law = Structure(lifetime=lifetime).build("markov-switching").lifetime
    data = reading.read(file, events=True)
    with running.options("testing") as options:
        settings = {"by": by, "method": method, "level": level, "max_states": max_states, "lifetime": law}
        selection = jaxrel.select_states(data, replications=replications, seed=seed, **settings, **options)  # type: ignore[arg-type]
        entries = _chosen(selection, level, replications, seed)
    frame = selection.to_frame().with_columns(
        *(
            pl.Series(name, [", ".join(f"{v:.4g}" for v in each["params"][name]) for each in entries])
            for name in law.values()
        ),
        pl.Series("independence p", [each["independence_p"] for each in entries]),
        pl.Series(
            "mixture would do",
            [{True: "yes", False: "no", None: None}[each["mixture_would_do"]] for each in entries],
            pl.String,
        ),
    )
    heading = f"Number of causes by {method}" + (f" at level {level:g}" if method != "bic" else "")
    heading += " (the published test, which raises many false alarms)" * (method == "wald")
    shown = frame.select(
        name for name in frame.columns if not name.startswith("p " if method == "bic" else "statistic")
    )
    output.emit(
        lambda: frame,
        lambda: {"method": method, "level": level, "fits": entries},
        lambda: as_text(frame_grid(heading, shown)),
    )


@gathered
def compare(
    file: File,
    models: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="Candidates (default: all that suit the file).")
    ] = None,
    by: By = None,
    replications: Replications = 199,
    seed: Seed = 0,
    *,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Rank models by AIC and BIC, and check each against its residuals.

    A candidate may carry settings after colons, as in markov-switching:states=3 or brown-proschan:perfect_pm=1.
    """
    import jaxrel

    output.check(source=file)
    if not models:
        events = _is_event_log(file, reading)
        models = (
            ["markov-switching:states=1", "markov-switching", "power-law", "brown-proschan"]
            if events
            else list(FAMILIES)
        )
    candidates = {text: candidate(text) for text in models}
    data = reading.read(file, next(iter(candidates.values())).reads is jaxrel.Events)
    with running.options("comparing") as options:
        table = jaxrel.compare(candidates, data, by=by, replications=replications, seed=seed, **options).table
    heading = "Best AIC first. A small fit_p means that the model misses something in the data."
    output.table(table, "models", heading)


def candidate(text: str) -> Any:
    name, *settings = text.split(":")
    structure = Structure(fix=[])
    for setting in settings:
        key, _, value = setting.partition("=")
        if key in ("states", "causes", "pieces") and not value.isdigit():
            raise InputError(f"{key} must be a whole number in {text!r}")
        if key in ("states", "causes", "pieces", "lifetime"):
            structure = dataclasses.replace(structure, **{key: value if key == "lifetime" else int(value)})  # type: ignore[arg-type]
        elif structure.fix is not None:
            structure.fix.append(setting)
    return structure.build(name)


def _is_event_log(file: str, reading: Reading) -> bool:
    from ..io.intake import read_table
    from ..io.vocabulary import Roles, recognizer

    if reading.unit or reading.gap or reading.event:
        return True
    if file == "-":
        raise InputError("name the models to compare when the table comes from standard input")
    table = read_table(file, recognizer({}), reading.encoding, reading.delimiter, reading.sheet)
    roles = Roles(table, {})
    repeated = any(table.columns[name].is_duplicated().any() for name in roles.candidates("unit")[:1])
    flagged = set(roles.candidates("failed", "censored", "upper")) - set(roles.candidates("event"))
    return bool(roles.candidates("gap")) or (repeated and not flagged and not (reading.failed or reading.censored))

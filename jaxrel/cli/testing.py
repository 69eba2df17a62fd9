"""`jaxrel test`."""

from typing import TYPE_CHECKING, Annotated, cast

import numpy as np
import polars as pl
import typer

import jaxrel

from ..errors import InputError, check_choice
from .fitting import show_notes
from .models import Structure
from .options import By, Files, Output, Replications, Seed, gathered
from .reading import Reading
from .running import Running

if TYPE_CHECKING:
    from ..inference.wald import TestResult

NULLS = {
    "useless": "PM does nothing",
    "perfect": "PM always renews",
    "useless repair": "a repair does nothing",
    "perfect repair": "a repair always renews",
    "independence": "each cause is independent of the last",
    "populations": "all parts are of one population",
    "trend": "each unit fails at a constant rate",
}
MODELS = {
    "pm": "brown-proschan",
    "repair": "virtual-age",
    "independence": "markov-switching",
    "populations": "mixed-population",
}


def _trends(data: "jaxrel.Events", by: str | None, method: str) -> tuple[list, "TestResult"]:
    from ..data.groups import group_by
    from ..inference.wald import TestResult

    def one(group: int) -> tuple:
        try:
            found = jaxrel.trend_test(data.take(groups.members(np.array([group]))), method)
        except InputError as error:
            if by is None:
                raise
            return np.nan, np.nan, str(error)
        rising = found.statistic > 0 if found.df is None else found.statistic < found.df
        return found.statistic, found.p_value, f"Failures lean {'late' if rising else 'early'} in life."

    check_choice("--method", method, ("laplace", "mil-hdbk-189"))
    groups, names = group_by(data, by)
    statistic, p_value, note = map(np.array, zip(*map(one, range(groups.size)), strict=True))
    return [None] if names is None else names.tolist(), TestResult(method, statistic, p_value, note=note)


@gathered
def test(
    question: Annotated[str, typer.Argument(metavar="pm|repair|independence|populations|trend", help="What to test.")],
    files: Files,
    by: By = None,
    null: Annotated[str | None, typer.Option(help="For pm and repair: useless (the default) or perfect.")] = None,
    method: Annotated[
        str | None, typer.Option(help="For independence: bootstrap or wald. For trend: laplace or mil-hdbk-189.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="The model; by default brown-proschan for pm, virtual-age for repair.")
    ] = None,
    replications: Replications = 999,
    seed: Seed = 0,
    *,
    structure: Structure,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Does PM work? Do repairs? Does a cause depend on the one before? Is a lot mixed? Is there a trend?"""
    check_choice("the test", question, ("pm", "repair", "independence", "populations", "trend"))
    output.check(sources=reading.paths(files))
    unused: dict = {"method": method} if question in ("pm", "repair") else {"null": null}
    unused |= {"method": method} if question == "populations" else {}
    unused |= vars(structure) | {"model": model} if question == "trend" else {}
    for name in (name for name, value in unused.items() if value):
        raise InputError(f"--{name} does not apply to the {question} test")
    data = reading.read(files, question != "populations", [by])
    if question == "trend":
        names, result = _trends(cast("jaxrel.Events", data), by, method or "laplace")
    else:
        with running.options("testing") as options:
            fit = jaxrel.fit(structure.build(model or MODELS[question]), data, by=by, seed=seed, **options)
            bootstrap: dict = {"replications": replications, "seed": seed}
            if question in ("pm", "repair"):
                of_effect = jaxrel.pm_test if question == "pm" else jaxrel.repair_test
                result = of_effect(fit, null or "useless", **bootstrap)
            elif question == "populations":
                result = jaxrel.population_test(fit, **bootstrap)
            else:
                result = jaxrel.independence_test(fit, method=method or "bootstrap", **bootstrap)
            said = [] if result.note is None or by else fit._diagnostics.in_words(0)  # these stand beside the p-value
            show_notes(fit, [*data.labels.cautions, *said])
        names = fit.groups or [None]  # type: ignore[list-item]
    columns = {name: np.atleast_1d(value) for name, value in vars(result).items() if value is not None}
    del columns["method"]
    frame = pl.DataFrame({"group": pl.Series(names, dtype=pl.String)} | columns)
    supposed = NULLS[{"pm": null or "useless", "repair": f"{null or 'useless'} repair"}.get(question, question)]
    heading = f"A small p_value speaks against this: {supposed} ({result.method} test)."
    record = {"test": question, "null": supposed, "method": result.method}
    output.table(frame, "tests", heading, apart="note", **record)

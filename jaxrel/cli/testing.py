"""`jaxrel test`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, check_choice
from .fitting import show_notes
from .models import Structure
from .options import By, Files, Output, Replications, Seed, gathered
from .reading import Reading
from .running import Running

if TYPE_CHECKING:
    from ..data import Events
    from ..inference.wald import TestResult

NULLS = {
    "useless": "PM does nothing",
    "perfect": "PM always renews",
    "independence": "each cause is independent of the last",
    "trend": "each unit fails at a constant rate",
}
MODELS = {"pm": "brown-proschan", "independence": "markov-switching"}


def _trends(data: "Events", by: str | None, method: str) -> tuple[list, "TestResult"]:
    import numpy as np

    from ..data.groups import group_by
    from ..inference.trend import trend_test
    from ..inference.wald import TestResult

    def one(group: int) -> tuple:
        try:
            found = trend_test(data.take(groups.members(np.array([group]))), method)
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
    question: Annotated[str, typer.Argument(metavar="pm|independence|trend", help="What to test.")],
    files: Files,
    by: By = None,
    null: Annotated[str | None, typer.Option(help="For pm: useless (the default) or perfect.")] = None,
    method: Annotated[
        str | None, typer.Option(help="For independence: bootstrap or wald. For trend: laplace or mil-hdbk-189.")
    ] = None,
    replications: Replications = 999,
    seed: Seed = 0,
    *,
    structure: Structure,
    output: Output,
    reading: Reading,
    running: Running,
) -> None:
    """Does PM work? Does a cause depend on the one before? Is the rate of failures changing?"""
    import numpy as np
    import polars as pl

    import jaxrel

    check_choice("the test", question, ("pm", "independence", "trend"))
    output.check(sources=reading.paths(files))
    unused = (
        {"method": method} if question == "pm" else {"null": null} | (vars(structure) if question == "trend" else {})
    )
    for name in (name for name, value in unused.items() if value):
        raise InputError(f"--{name} does not apply to the {question} test")
    data = reading.read_log(files, [by])
    if question == "trend":
        names, result = _trends(data, by, method or "laplace")
    else:
        with running.options("testing") as options:
            fit = jaxrel.fit(structure.build(MODELS[question]), data, by=by, seed=seed, **options)
            if question == "pm":
                result = jaxrel.pm_test(fit, null or "useless", replications=replications, seed=seed)
            else:
                result = jaxrel.independence_test(
                    fit, method=method or "bootstrap", replications=replications, seed=seed
                )
            show_notes(fit, data.labels.cautions)
        names = fit.groups or [None]  # type: ignore[list-item]
    columns = {name: np.atleast_1d(value) for name, value in vars(result).items() if value is not None}
    del columns["method"]
    frame = pl.DataFrame({"group": pl.Series(names, dtype=pl.String)} | columns)
    supposed = NULLS[null or "useless" if question == "pm" else question]
    heading = f"A small p_value speaks against this: {supposed} ({result.method} test)."
    record = {"test": question, "null": supposed, "method": result.method}
    output.table(frame, "tests", heading, apart="note", **record)

"""`jaxrel fit` and `jaxrel predict`."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

import jaxrel

from ..errors import InputError, check_choice, check_level
from ..runtime.cache_folder import use_compilation_cache
from .covariates import Stated, Terms, stated
from .models import ModelName, Structure
from .options import (
    METHODS,
    By,
    Files,
    Level,
    Method,
    Output,
    Pool,
    Report,
    Seed,
    command_line,
    gathered,
    given_flags,
    numbers,
    pooled_names,
    refuse_flags,
)
from .reading import Reading
from .records import fit_json
from .running import Resuming, Running
from .terminal import say

LONG_RUN = 1_000_000  # rows times starts from which a fit by group keeps a checkpoint unasked
LARGE_FLEET = 1000
SAVED = ".jaxrel"


def method_for_a_fleet(fit: "jaxrel.Fit", method: str) -> str:
    """For a large fleet, "auto" means Wald bounds, because the better ones cost many times as much as the fits."""
    if method != "auto" or len(fit) <= LARGE_FLEET or fit._errors.from_draws:
        return method
    if not (rough := int((fit._errors.best_method != "wald").sum())):
        return method
    say(
        f"Note: for more than {LARGE_FLEET:,} groups the bounds are Wald's, and for {rough:,} of these groups they may "
        "be too narrow. --interval profile or calibrated takes longer, and holds its level."
    )
    return "wald"


def show_notes(fit: "jaxrel.Fit", said: Sequence[str]) -> None:
    from ..results.summary import cautions

    for note in cautions(fit):
        if note not in said:
            say(f"Note: {note}")


def show(
    result: "jaxrel.Fit",
    level: float,
    interval: str,
    save: Path | None,
    report: Path | None,
    output: Output,
    said: Sequence[str],
) -> None:
    """Save it, report it and print it, as the flags ask; then give the notes that have not been `said`."""
    from ..results.summary import summarize

    if output.json or report or output.suffix == ".json":
        interval = method_for_a_fleet(result, interval)
    for path in filter(None, (save, output.out if output.suffix == SAVED else None)):
        result.save(path)
    if report is not None:
        from ..report.fits import fit_page

        fit_page(result, level, interval).write(report, command_line())
    text = partial(summarize, result, level, interval, notes=False)
    output.emit(result.to_frame, partial(fit_json, result, level, interval), text)
    show_notes(result, said)


def _streamed(
    model: "jaxrel.Model",
    files: Sequence[str],
    folder: Path,
    settings: dict,
    reading: Reading,
    running: Running,
    output: Output,
) -> None:
    from ..results.streaming import READING

    if len(files) > 1 or settings["by"] is None:
        raise InputError("--stream takes one Parquet file, and needs --by")
    with running.options("rows") as options, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say(f"Caution: {message}")  # type: ignore[assignment]
        fits = jaxrel.fit_file(model, files[0], folder, read=reading.keywords(), **settings, **options)
    say((folder / READING).read_text().strip())
    counts = fits.group_by("status").len("groups").sort("groups", descending=True).collect(engine="streaming")
    output.table(counts, "statuses", f"The fits are in {folder}.", folder=str(folder))


@gathered
def fit(
    model: ModelName,
    files: Files,
    by: By = None,
    pool: Pool = None,
    report: Report = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE.jaxrel", help="Save the fit, for predict.")] = None,
    interval: Method = "auto",
    level: Level = 0.95,
    starts: Annotated[int | None, typer.Option(help="Starting points to try.")] = None,
    tol: Annotated[float, typer.Option(help="Stop when the log-likelihood gains less than this.")] = 1e-8,
    max_steps: Annotated[int, typer.Option(help="The most passes over the data from one start.")] = 1500,
    seed: Seed = 0,
    stream: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Fit a Parquet file of any size --by group, and write the fits here."),
    ] = None,
    *,
    structure: Structure,
    terms: Terms,
    output: Output,
    reading: Reading,
    running: Running,
    resuming: Resuming,
) -> None:
    """Fit a model to a maintenance log or a table of lifetimes."""
    output.check(report, save, suffixes=(SAVED,), sources=reading.paths(files))
    check_level(level)
    check_choice("--interval", interval, METHODS)
    built = structure.build(model)
    settings: dict = {"by": by, "starts": starts, "tol": tol, "max_steps": max_steps, "seed": seed}
    settings |= terms.keywords()
    if stream is not None:
        unused: dict = {"report": report, "save": save, "out": output.out, "checkpoint": resuming.checkpoint}
        unused |= {"pool": pool, "interval": interval != "auto", "level": level != 0.95}
        refuse_flags(given_flags(unused), "--stream, whose folder holds the estimates and their errors")
        return _streamed(built, files, stream, settings, reading, running, output)
    data = reading.read(files, built.reads is jaxrel.Events, [by, structure.shared, *terms.columns])
    settings |= pooled_names(pool)
    long = by is not None and pool is None and data.rows * (starts or built.maxima().default_starts()) > LONG_RUN
    with resuming.folder(
        long, built, data, (data.labels.columns, data.labels.conditions), settings, running.dtype, running.chunk
    ) as checkpoint:
        with running.options("fitting") as options:
            result = jaxrel.fit(built, data, checkpoint=checkpoint, **settings, **options)
            if output.json or output.out or save or by is None:
                result.stderr  # noqa: B018  (while the cluster and the progress bar are still there)
        show(result._detached(), level, interval, save, report, output, data.labels.cautions)


@gathered
def predict(
    saved: Annotated[Path, typer.Argument(metavar="FIT.jaxrel", help="A fit saved by `jaxrel fit --save`.")],
    horizon: Annotated[
        float | None, typer.Option(help="Forecast each unit's failures over this coming period.")
    ] = None,
    pm_times: Annotated[str | None, typer.Option(metavar="T,...", help="Planned PMs, as times from now.")] = None,
    at: Annotated[str | None, typer.Option(metavar="T,...", help="Reliability at these ages.")] = None,
    b_life: Annotated[
        str | None, typer.Option(metavar="PERCENT,...", help="Ages by which these percentages fail.")
    ] = None,
    level: Level = 0.95,
    interval: Method = "auto",
    side: Annotated[str, typer.Option(help="both; or lower or upper, for that bound alone.")] = "both",
    mean_life: Annotated[bool, typer.Option("--mean-life", help="The mean life.")] = False,
    age: Annotated[float | None, typer.Option(help="Count lives from this age, which a part has reached.")] = None,
    covariate: Stated = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="MODE", help="Answer with this mode designed out. Repeatable.")
    ] = None,
    shares: Annotated[
        str | None, typer.Option(metavar="T,...", help="The share of parts that each mode ends by these ages.")
    ] = None,
    causes: Annotated[
        bool, typer.Option("--causes", help="The probable cause of each masked failure, or each part's population.")
    ] = False,
    test: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="The acceleration factor of a test at this value, over --covariate."),
    ] = None,
    effects: Annotated[bool, typer.Option("--effects", help="What each covariate does, as ratios.")] = False,
    health: Annotated[bool, typer.Option("--health", help="The units by risk, from a fit of hidden-health.")] = False,
    *,
    output: Output,
) -> None:
    """Answer from a saved fit. With no question, give B1, B10 and B50."""
    output.check(sources=[str(saved)])
    use_compilation_cache()
    result = jaxrel.load(saved)
    if health:
        refuse_flags(
            given_flags({"at": at, "b_life": b_life, "pm_times": pm_times, "covariate": covariate}), "--health"
        )
        heading = f"The most at risk first, with the median time to the next failure and a {level:.0%} range:"
        return output.table(result.health(horizon, level), "predictions", heading, horizon=horizon, level=level)
    of_lives = at or b_life or mean_life or age is not None or covariate or without or test
    if sum(map(bool, (horizon is not None, shares, causes, effects, of_lives))) > 1:
        raise InputError(
            "--horizon, --effects, --shares and --causes each give a table of their own; ask the rest in another call"
            + ". For failures under other covariates, see jaxrel forecast" * bool(covariate and horizon is not None)
        )
    if effects:
        return output.table(result.effects(level, interval), "effects", f"With {level:.0%} intervals:", level=level)
    if shares or causes:
        of_modes = partial(result.mode_shares, numbers("--shares", shares)) if shares else result.probable_causes
        return output.table(of_modes(level, interval), "predictions", f"With {level:.0%} intervals:", level=level)
    if horizon is not None:
        table = result.predict(horizon, np.atleast_1d(numbers("--pm-times", pm_times)) if pm_times else ())
        return output.table(table, "predictions", f"In the coming {horizon:g}:", horizon=horizon)
    if pm_times:
        raise InputError("--pm-times needs --horizon")
    covariates = stated("covariate", covariate)
    part: dict = {"age": age, "covariates": covariates or None, "without": without or ()}
    said = [f"from age {age:g}"] if age is not None else []
    said += [*(f"at {each}" for each in covariate or []), *(f"without {each}" for each in without or [])]
    frames, names = [], pl.Series(result.groups or [None], dtype=pl.String)
    for quantity, text, answer in (
        ("reliability", at, result.reliability),
        ("b_life", b_life or (not (at or mean_life or test) and "1,10,50"), result.b_life),
        ("mean_life", mean_life and "nan", lambda _, *asked, **part: result.mean_life(*asked, **part)),
        (
            "acceleration_factor",
            test and "nan",
            lambda _, *asked, **__: result.acceleration_factor(stated("test", test), covariates, *asked),
        ),
    ):
        if text:
            points = np.atleast_1d(np.array(numbers(quantity, text), float))
            bounds = answer(points, level, interval, side, **part)
            found = {key: np.reshape(values, -1) for key, values in bounds._asdict().items()}
            found["method"] = np.repeat(bounds.method, len(points))
            group = names.gather(np.repeat(np.arange(len(names)), len(points)))
            asked = {"group": group, "quantity": quantity, "at": np.tile(points, len(names))}
            frames.append(pl.DataFrame(asked | found))
    heading = ", ".join([f"With {level:.0%} {'intervals' if side == 'both' else side + ' bounds'}", *said])
    return output.table(pl.concat(frames), "predictions", f"{heading}:", level=level, side=side)

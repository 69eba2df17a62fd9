"""`jaxrel posterior`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrel

from ..errors import InputError, check_level
from ..runtime.cache_folder import use_compilation_cache
from .covariates import Terms
from .fitting import SAVED, show
from .models import ModelName, Structure
from .options import By, Files, Level, Output, Report, Seed, gathered
from .reading import Reading
from .terminal import progress

NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
FORMS = "a range such as 1.5..4, or a SciPy law such as gamma(2,scale=3)"


def _law(name: str, text: str) -> Any:
    from scipy import stats

    if ends := re.fullmatch(rf"({NUMBER})\.\.({NUMBER})", text, re.I):
        return jaxrel.between(float(ends[1]), float(ends[2]))
    call = re.fullmatch(rf"(\w+)\(((?:(?:\w+=)?{NUMBER},?)*)\)", text, re.I)
    if call is None:
        raise InputError(f"--prior {name}= takes {FORMS}; got {text!r}")
    given = [each.rpartition("=") for each in call[2].split(",") if each]
    plain, named = (
        [float(value) for key, _, value in given if not key],
        {key: float(value) for key, _, value in given if key},
    )
    family = getattr(stats, call[1], None)
    try:
        if call[1] in ("between", "dirichlet"):
            return jaxrel.between(*plain, **named) if call[1] == "between" else stats.dirichlet(plain)
        if isinstance(family, stats.rv_continuous):
            return family(*plain, **named)
    except (TypeError, ValueError) as error:
        raise InputError(f"--prior {name}={text}: {str(error).replace('_parse_args()', call[1])}") from None
    raise InputError(f"--prior {name}=: SciPy has no continuous law named {call[1]!r}; give {FORMS}")


def prior_of(texts: list[str]) -> Any:
    """Laws by name, or an earlier result."""
    if len(texts) == 1 and texts[0].endswith(SAVED):
        return jaxrel.load(texts[0])
    found = {}
    for text in texts:
        # A name may hold "=", as in site=north, and so may a law's brackets.
        parts = re.fullmatch(r"(.+?)=\s*([-+.\d][^=]*|\w+\(.*\)|[^=]*)", text.strip())
        if parts is None:
            raise InputError(
                f"--prior takes NAME=LAW, where the law is {FORMS}; or, alone, a saved posterior. Got {text!r}"
            )
        if (name := parts[1].strip()) in found:
            raise InputError(f"--prior: there are two priors on {name}")
        found[name] = _law(name, parts[2].replace(" ", ""))
    return found


@gathered
def posterior(
    model: ModelName,
    files: Files,
    prior: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LAW",
            help=f"What you know of a parameter, or of b_life(10), reliability(AGE) or mean_life: {FORMS}. Repeatable. "
            "Or an earlier posterior or pooled fit, as FILE.jaxrel.",
        ),
    ] = None,
    by: By = None,
    draws: Annotated[int, typer.Option(help="How many, in all, for each group.")] = 4000,
    chains: Annotated[int, typer.Option(help="Among how many chains they are shared.")] = 4,
    method: Annotated[str, typer.Option(help="importance, nuts, or auto for the first wherever it holds.")] = "auto",
    report: Report = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.jaxrel", help="Save it, for predict, forecast and --prior.")
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
    workers: Annotated[int | None, typer.Option(help="Threads to use (default: all cores).")] = None,
    *,
    structure: Structure,
    terms: Terms,
    output: Output,
    reading: Reading,
) -> None:
    """Combine what you know beforehand with the data: for few failures, or none."""
    output.check(report, save, suffixes=(SAVED,), sources=reading.paths(files))
    check_level(level)
    use_compilation_cache()
    built, stated = structure.build(model), prior_of(prior or [])
    data = reading.read(files, built.reads is jaxrel.Events, [by, structure.shared, *terms.columns])
    how: dict = {"draws": draws, "chains": chains, "method": method, "seed": seed, "workers": workers}
    with progress("drawing") as told:
        result = jaxrel.posterior(built, data, stated, by, **terms.keywords(), **how, progress=told)._detached()
    show(result, level, "auto", save, report, output, data.labels.cautions)

"""`jaxrel plan-test`."""

from typing import Annotated

import polars as pl
import typer

import jaxrel

from ..errors import InputError
from .covariates import Terms, stated
from .models import ModelName, Structure
from .options import Method, Output, Seed, gathered
from .simulating import filled


@gathered
def plan_test(
    model: ModelName,
    quantity: Annotated[str, typer.Option(help="A parameter, 'b_life(10)', 'reliability(500)' or mean.")],
    precision: Annotated[
        float | None,
        typer.Option(help="Upper bound / estimate; of the odds for a probability; a difference for a real parameter."),
    ] = None,
    parts: Annotated[int | None, typer.Option(help="Parts on test; the duration is then found.")] = None,
    until: Annotated[float | None, typer.Option(help="The age at which the test stops; the parts are found.")] = None,
    level: Annotated[float, typer.Option(help="Of two-sided bounds; of a demonstration, one-sided.")] = 0.95,
    known: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A parameter that the fit will hold. Repeatable.")
    ] = None,
    demonstrate: Annotated[
        float | None, typer.Option(help="In place of a precision, the least value that a pass is to show.")
    ] = None,
    failures: Annotated[int, typer.Option(help="The most that a demonstration allows.")] = 0,
    interval: Method = "auto",
    replications: Annotated[int, typer.Option(help="Tests to simulate for each size tried; 0 for no check.")] = 500,
    seed: Seed = 0,
    coefficient: Annotated[float | None, typer.Option(help="Of the one term in --covariates, such as 0.7 eV.")] = None,
    use: Annotated[str | None, typer.Option(metavar="NAME=VALUE", help="The stress in use, where --fix holds.")] = None,
    harshest: Annotated[str | None, typer.Option(metavar="NAME=VALUE", help="The most that a test may use.")] = None,
    levels: Annotated[int, typer.Option(help="Of stress: 2 for the least variance, or 3 to check the relation.")] = 2,
    *,
    terms: Terms,
    structure: Structure,
    output: Output,
) -> None:
    """How many parts to test, or for how long, for a precision or a demonstration. Give the model with --fix."""
    output.check()
    truth = filled(model, structure)
    if (terms.terms is None) != (coefficient is None):
        raise InputError("an accelerated test needs both --covariates and --coefficient")
    if terms.terms is not None:
        truth = jaxrel.Regression(truth, terms.terms, coefficient, effect=terms.effect or "time")
    options: dict = {"parts": parts, "until": until, "level": level, "known": known or (), "interval": interval}
    options |= {"demonstrate": demonstrate, "failures": failures, "replications": replications, "seed": seed}
    options |= {name: stated(name, [text]) for name, text in (("use", use), ("harshest", harshest)) if text}
    plan = jaxrel.plan_test(truth, quantity, precision, levels=levels, **options)
    record = {"model": truth.describe().name} | {
        k: v._asdict() if hasattr(v, "_asdict") else v for k, v in vars(plan).items()
    }
    stresses = [each._asdict() for each in vars(plan).get("stresses", ())]
    record.pop("stresses", None)

    def frame() -> pl.DataFrame:
        whole = record | {"assumptions": " ".join(plan.assumptions)}
        return pl.json_normalize([whole | {"stress": each} for each in stresses] or whole, separator="_")

    output.emit(frame, lambda: record | ({"stresses": stresses} if stresses else {}), plan.summary)

"""The flags of a regression."""

from dataclasses import dataclass
from typing import Annotated

import typer

from ..errors import InputError
from .options import flag, pair

Stated = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="Answer for units with this value of a covariate; or on a path, NAME=TIME:VALUE,TIME:VALUE. Repeatable.",
    ),
]


@dataclass
class Terms:
    covariates: str | None = flag(
        "Columns, or terms such as 'arrhenius(celsius)', 'log(load)', site:duty, 'errors>0' and 'season()'.",
        metavar="TERM,...",
    )
    effect: str | None = flag("Whether they act on time, as by default, or on the hazard.", metavar="time|hazard")

    @property
    def terms(self) -> list[str] | None:
        from ..models.wrappers.terms import split_outside_brackets

        return None if self.covariates is None else split_outside_brackets(self.covariates, ",")

    @property
    def columns(self) -> tuple[str, ...]:
        from ..models.wrappers.terms import columns_in

        return columns_in(self.terms or ())

    def keywords(self) -> dict:
        """Of `fit`."""
        return {"covariates": self.terms} | ({} if self.effect is None else {"effect": self.effect})


def _value(name: str, text: str) -> str | dict[float, str]:
    steps = [each.partition(":") for each in text.split(",")]
    if name == "date" or not all(colon for _, colon, _ in steps):
        return text
    try:
        return {float(time): value.strip() for time, _, value in steps}
    except ValueError:
        if len(steps) == 1:  # a level with a colon in its name
            return text
        raise InputError(f"a path is {name}=TIME:VALUE,TIME:VALUE, not {text!r}") from None


def stated(option: str, given: list[str] | None) -> dict:
    return {name: _value(name, text) for name, text in (pair(option, each) for each in given or ())}

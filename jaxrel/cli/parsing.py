"""Defaults, text and paths need no validator, and Typer's takes a tenth of a small fit's time to import."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, get_type_hints

from typer.core import TyperGroup

if TYPE_CHECKING:
    from typer.core import TyperOption


def _processed(parameter: "TyperOption", hint: object, validated: Callable, ctx: object, value: object) -> object:
    if not parameter.required and parameter.callback is None and value is parameter.default:
        return value
    if parameter.name == "help" and not value:
        return False
    if isinstance(value, str) and hint in (str, str | None, Path, Path | None):
        return value if hint in (str, str | None) else Path(value)
    if isinstance(value, list | tuple) and value and hint in (list[str], list[str] | None):
        return list(value)
    return validated(ctx, value)


class PlainValues:
    """For a command or a group of them."""

    callback: Callable | None

    def get_params(self, ctx: object) -> list:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        if fresh := [each for each in parameters if "process_value" not in vars(each)]:
            hints = get_type_hints(self.callback)
            for each in fresh:
                each.process_value = functools.partial(_processed, each, hints.get(each.name), each.process_value)
        return parameters


class Commands(PlainValues, TyperGroup):
    pass

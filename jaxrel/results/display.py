"""Sentences and tables as HTML, for notebooks and for the report. The templates escape all text."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import printable
from ..wording import shown
from .summary import Grid

if TYPE_CHECKING:
    import jinja2


def _order(cell: object) -> object:
    """What a cell sorts by, if it is a number."""
    cell = cell[0] if isinstance(cell, tuple) else cell
    if not isinstance(cell, int | float | np.number) or np.isnan(cell):
        return ""
    return f"{np.clip(float(cell), -1e300, 1e300):.9g}"


@functools.cache
def templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str or hasattr(value, "topic") else value,
    )
    environment.filters |= {"shown": lambda cell: shown(cell, 4), "order": _order}
    environment.tests["lines"] = lambda cell: isinstance(cell, tuple)
    return environment


def as_html(title: str, sentences: Sequence[str], grids: Sequence[Grid], cautions: Sequence[str]) -> str:
    return (
        templates()
        .get_template("notebook.html")
        .render(title=title, sentences=sentences, grids=grids, cautions=cautions)
    )

"""Sentences and tables as HTML, for notebooks and for the report. The templates escape all text."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import printable
from ..wording import shown
from .summary import Cell, Grid

if TYPE_CHECKING:
    import jinja2


def _order(cell: Cell) -> str:
    """What a cell sorts by, if it is a number."""
    value = cell[0] if isinstance(cell, tuple) else cell
    if not isinstance(value, int | float | np.number) or np.isnan(value):
        return ""
    return f"{np.clip(float(value), -1e300, 1e300):.9g}"


@functools.cache
def templates() -> "jinja2.Environment":
    import jinja2  # most commands show no HTML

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
    template = templates().get_template("notebook.html")
    return template.render(title=title, sentences=sentences, grids=grids, cautions=cautions)

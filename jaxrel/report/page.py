"""What a page holds, and its rendering."""

import base64
import hashlib
import io
import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import __version__
from ..analysis.display import templates
from ..analysis.summary import Grid, frame_grid
from ..arrays import Numbers
from ..core.findings import rounded
from ..data import Data, Events, failures_in
from ..errors import InputError
from ..io.output import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[..., "Axes"]
MOST_ROWS = 3000


class Finding(NamedTuple):
    """A `question`, its `answer` in a word or two, the `text` behind that, and the `command` that reproduces it."""

    question: str
    answer: str
    text: str
    command: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self[:3]))


class Key(NamedTuple):
    label: str
    value: str
    range: str = ""

    @classmethod
    def of(cls, label: str, found: Sequence[Numbers], unit: str = "") -> "Key":
        estimate, lower, upper = rounded(found)
        return cls(label, estimate + unit, "" if lower == upper else f"{lower} to {upper}")


class Page(NamedTuple):
    title: str
    data: Data
    findings: Sequence[Finding] = ()
    figures: Sequence[Key] = ()
    drawings: Sequence[Drawing] = ()
    cautions: Sequence[str] = ()
    tables: Sequence[Grid] = ()
    method: Sequence[str] = ()
    workings: Sequence[Grid] = ()

    @property
    def scope(self) -> str:
        return scope_of(self.data)

    def write(self, path: str | os.PathLike, command: str = "") -> None:
        from markupsafe import Markup

        environment = templates()
        assert environment.loader is not None
        script = environment.loader.get_source(environment, "sort.js")[0]
        text = environment.get_template("page.html").render(
            page=self,
            images=list(filter(None, map(_image, self.drawings))),
            first_rows=frame_grid(
                "The first rows", self.data.take(np.arange(min(self.data.size, 4))).to_frame().head(4)
            ),
            command=command,
            version=__version__,
            script=Markup(script),
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        write_atomically(path, text.encode())


def scope_of(data: Data) -> str:
    count, failures = data.counts.sum() / data.labels.copies, failures_in(data)
    who = ("repairable unit" if isinstance(data, Events) else "part") + "s" * int(count != 1)
    return f"{count:,.0f} {who} with {failures:,.0f} failure{'s' * (failures != 1)}."


def _image(draw: Drawing) -> tuple[str, str] | None:
    import matplotlib
    from matplotlib.figure import Figure

    from ..plot.style import SIZE

    figure, buffer = Figure(SIZE, layout="constrained"), io.BytesIO()
    try:
        title = draw(ax=figure.add_subplot()).get_title("left")
    except InputError:
        return None  # this figure does not apply
    # Text stays text, so the browser's fonts draw names that Matplotlib's own lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return title, base64.b64encode(buffer.getvalue()).decode()

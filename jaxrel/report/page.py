"""What a page holds, and its rendering."""

import base64
import hashlib
import io
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from markupsafe import Markup

from .. import __version__
from ..arrays import Numbers
from ..data import Data, Events, failures_in
from ..data.plain_lifetimes import count_parts
from ..errors import InputError
from ..results.display import templates
from ..results.summary import Grid, frame_grid
from ..runtime.devices import carried
from ..runtime.files import write_atomically
from ..wording import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Drawing = Callable[..., "Axes"]
MOST_ROWS, POINTS = 3000, 72  # the second is to an inch, as SVG has them


class Finding(NamedTuple):
    """A `question`, its `answer` in a word or two, the `text` behind that, and the `command` that reproduces it."""

    question: str
    answer: str
    text: str
    command: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self[:3]))


class KeyFigure(NamedTuple):
    """A key figure, shown large at the top of a page."""

    label: str
    value: str
    range: str = ""

    @classmethod
    def of(cls, label: str, found: Sequence[Numbers], unit: str = "") -> "KeyFigure":
        estimate, lower, upper = rounded(found)
        return cls(label, estimate + unit, "" if lower == upper else f"{lower} to {upper}")


class Page(NamedTuple):
    title: str
    data: Data | None
    findings: Sequence[Finding] = ()
    figures: Sequence[KeyFigure] = ()
    drawings: Sequence[Drawing] = ()
    cautions: Sequence[str] = ()
    tables: Sequence[Grid] = ()
    method: Sequence[str] = ()
    workings: Sequence[Grid] = ()
    subject: str = ""  # in place of the data's scope

    @property
    def scope(self) -> str:
        return self.subject if self.subject or self.data is None else scope_of(self.data)

    def write(self, path: str | os.PathLike, command: str = "") -> None:
        environment = templates()
        assert environment.loader is not None
        script = environment.loader.get_source(environment, "sort.js")[0]
        data = self.data
        first_rows = None if data is None else data.take(np.arange(min(data.size, 4))).to_frame().head(4)
        text = environment.get_template("page.html").render(
            page=self,
            images=_images(self.drawings),
            first_rows=None if first_rows is None else frame_grid("The first rows", first_rows),
            command=command,
            version=__version__,
            script=Markup(script),
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        write_atomically(path, text.encode())


def scope_of(data: Data) -> str:
    count, failures = (
        (data.size if isinstance(data, Events) else count_parts(data)) / data.labels.copies,
        failures_in(data),
    )
    who = ("repairable unit" if isinstance(data, Events) else "part") + "s" * int(count != 1)
    return f"{count:,.0f} {who} with {failures:,.0f} failure{'s' * (failures != 1)}."


def _drawn(draw: Drawing) -> "Axes | None":
    from matplotlib.figure import Figure

    from ..plot.style import SIZE

    try:
        return draw(ax=Figure(SIZE, dpi=POINTS).add_subplot())
    except InputError:
        return None  # this figure does not apply


def _image(ax: "Axes") -> tuple[str, str]:
    import matplotlib
    from matplotlib.backends.backend_svg import FigureCanvasSVG
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    canvas, buffer = FigureCanvasSVG(cast("Figure", ax.figure)), io.BytesIO()
    # Text stays text, so the browser's fonts draw names that Matplotlib's own lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ConstrainedLayoutEngine().execute(canvas.figure)  # left to the figure, that would draw it twice
        canvas.print_svg(buffer, metadata={"Date": None, "Creator": None})
    return ax.get_title("left"), base64.b64encode(buffer.getvalue()).decode()


def _images(drawings: Sequence[Drawing]) -> list[tuple[str, str]]:
    """While one figure is rendered, the numbers of the next two are worked out."""
    pool = ThreadPoolExecutor(2)
    try:
        return [_image(ax) for ax in pool.map(carried(_drawn), drawings) if ax is not None]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

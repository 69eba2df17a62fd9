"""One self-contained HTML page about a fit. Every piece of text passes through `_text`."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import __version__, plot
from ..analysis.result import Fit
from ..analysis.summary import Grid, cautions, findings, frame_grid, grids, group_grid, headline
from ..core.findings import shown
from ..data import Lifetimes
from ..errors import InputError, printable
from ..io.output import write_atomically
from ..plot.style import SIZE

MOST_GROUPS = 500
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
.table { overflow-x: auto; margin: 1rem 0 }
table { font-size: .9rem; border-collapse: collapse; font-variant-numeric: tabular-nums }
caption { text-align: left; color: #555; white-space: nowrap }
th, td { padding: .2rem .5rem; vertical-align: top; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #888 } th:first-child, td:first-child { text-align: left }
tbody tr:nth-child(even) { background: #f4f6f8 }
.cautions { background: #fff6e5; border-left: 4px solid #e69f00; padding: .6rem 2rem }
img { width: 30rem; max-width: 100%; break-inside: avoid } footer { color: #666; font-size: .85rem; margin-top: 2rem }
"""


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _table(grid: Grid) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        lines = (cell if isinstance(cell, tuple) else (cell,) for cell in cells)
        return (
            "<tr>" + "".join(f"<{tag}>{'<br>'.join(_text(shown(v)) for v in each)}</{tag}>" for each in lines) + "</tr>"
        )

    body = "\n".join(row(cells, "td") for cells in grid.rows)
    head = f"<caption>{_text(grid.title)}</caption><thead>{row(grid.header, 'th')}</thead>"
    return f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>'


def _list(items: list[str], kind: str, otherwise: str) -> str:
    return (
        f'<ul class="{kind}">' + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"
        if items
        else f"<p>{otherwise}</p>"
    )


def _drawings(fit: Fit, level: float, method: str) -> Iterator[Callable[..., Axes]]:
    if fit.by is not None:
        estimated = np.array(fit.labels)[fit._space.estimated].tolist()
        yield from (partial(plot.fleet, fit, label, level, method=method) for label in estimated[:2])
        yield partial(plot.probability, fit, level, method=method)
    elif isinstance(fit.data, Lifetimes):
        yield from (partial(draw, fit, level, method=method) for draw in (plot.probability, plot.survival, plot.hazard))
    if not isinstance(fit.data, Lifetimes):
        yield from (partial(plot.mean_cumulative, fit, level, method=method), partial(plot.timeline, fit))
    yield partial(plot.factors, fit, level)
    yield from (partial(plot.profile, fit, name, level) for name in fit._description.profiled if name in fit.labels)


def _figure(draw: Callable[..., Axes]) -> str:
    figure, buffer = Figure(SIZE, layout="constrained"), io.BytesIO()
    try:
        title = draw(ax=figure.add_subplot()).get_title("left")
    except InputError:
        return ""  # this figure does not apply to this fit
    # Text stays text, so the browser's fonts draw names that Matplotlib's own lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f'<img alt="{_text(title)}" src="data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def write_report(fit: Fit, path: Path, level: float = 0.95, method: str = "auto") -> None:
    tables = grids(fit, level, method) if fit.by is None else [_with_intervals(fit, level, method)]
    first = fit.data.take(np.arange(min(fit.data.size, 8))).to_frame().head(8)
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{_text(headline(fit))}</title><style>{STYLE}</style></head><body><h1>{_text(headline(fit))}</h1>",
        "<h2>Findings</h2>",
        _list(list(findings(fit, level, method)), "findings", "The data give no estimate; the cautions say why."),
        f"<p>Ranges in brackets are {level:.0%} confidence intervals.</p>" if fit.by is None else "",
        "<h2>Cautions</h2>",
        _list(cautions(fit), "cautions", "None arose. The figures below show how well the model fits."),
        "<h2>Estimates</h2>",
        *map(_table, tables),
        "<h2>Figures</h2>",
        *map(_figure, _drawings(fit, level, method)),
        f"<h2>The data as read</h2><p>{_text(fit.data.labels.reading)}</p>",
        _table(frame_grid("The first rows", first)),
        f"<footer>Maximum likelihood, by jaxrel {__version__}.</footer></body></html>",
    ]
    write_atomically(path, "\n".join(page).encode())


def _with_intervals(fit: Fit, level: float, method: str) -> Grid:
    head = fit._some(np.arange(min(len(fit), MOST_GROUPS)), fit.by)
    grid, limits = group_grid(head, MOST_GROUPS), head.confint(level, method)
    method, limits = (
        " or ".join(np.unique(limits.method)),
        head._limits(level, method)[:, [fit.labels.index(label) for label in grid.header[4:]]],
    )
    rows = [
        [
            *row[:4],
            *(
                cell if np.isnan(low) else (cell, f"({shown(low, 2)} to {shown(high, 2)})")
                for cell, (low, high) in zip(row[4:], ends, strict=True)
            ),
        ]
        for row, ends in zip(grid.rows, limits, strict=True)
    ]
    return Grid(f"{len(head):,} of {len(fit):,} groups, with {level:.0%} {method} intervals", grid.header, rows)

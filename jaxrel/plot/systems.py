"""A system's block diagram."""

import functools

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ..errors import InputError
from ..systems.diagram import STANDBY, Node, mentions
from ..systems.system import System
from .style import DATA, axes, text

MOST_DRAWN, WIDTH, MARGIN = 80, 2.4, 0.35  # parts; and lengths, in the height of one


@functools.lru_cache(maxsize=1024)
def _size(node: Node) -> tuple[float, float]:
    if isinstance(node, str):
        return WIDTH, 1.0
    widths, heights = zip(*map(_size, node.members), strict=True)
    if node.needed == len(node.members):
        return sum(widths), max(heights)
    return max(widths) + 2 * MARGIN, sum(heights) + (node.needed != 1) * 2 * MARGIN


def diagram(system: System, t: float | None = None, ax: Axes | None = None) -> Axes:
    """The blocks of a system, from left to right.

    Args:
        system: Of up to 80 parts.
        t: An age, at which each part is shaded by its criticality.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    if sum(1 for _ in mentions(system._root)) > MOST_DRAWN:
        raise InputError(f"a diagram of over {MOST_DRAWN} parts is too large to draw")
    shares = iter(() if t is None else system.importance(t).sort("place")["criticality"].fill_nan(0))
    canvas, (width, height) = (
        axes(ax, "The system" + ", darker where a part is more critical" * (t is not None), "", ""),
        _size(system._root),
    )

    def line(x: list[float], y: list[float], style: str = "-") -> None:
        canvas.plot(x, y, style, color=DATA, linewidth=1, zorder=1)

    def draw(node: Node, x: float, y: float, share: float | None = None) -> None:
        if share is None and (isinstance(node, str) or node.needed == STANDBY):
            share = next(shares, 0.0)
        if isinstance(node, str):
            line([x, x + WIDTH], [y, y])
            colour = colormaps["Oranges"](0.03 + 0.6 * (share or 0.0))
            canvas.add_patch(
                Rectangle((x + 0.2, y - 0.35), WIDTH - 0.4, 0.7, facecolor=colour, edgecolor=DATA, zorder=2)
            )
            size = min(10, 230 / height, 1250 / width / max(len(node[:24]), 6))
            canvas.text(x + WIDTH / 2, y, text(node[:24]), ha="center", va="center", fontsize=size)
        elif node.needed == len(node.members):
            for each in node.members:
                draw(each, x, y, share)
                x += _size(each)[0]
        else:
            right, top = x + _size(node)[0], y + sum(_size(each)[1] for each in node.members) / 2
            if node.needed != 1:
                label = f"{node.needed} of {len(node.members)}" if node.needed else "standby"
                canvas.text((x + right) / 2, top, label, ha="center", va="bottom", fontsize=min(9, 200 / height))
            for number, each in enumerate(node.members):
                (own, tall), style = _size(each), "--" if node.needed == STANDBY and number else "-"
                left, middle, top = (x + right - own) / 2, top - tall / 2, top - tall
                line([x + 0.15, x + 0.15, left], [y, middle, middle], style)
                line([left + own, right - 0.15, right - 0.15], [middle, middle, y], style)
                draw(each, left, middle, share)
            line([x, x + 0.15], [y, y])
            line([right - 0.15, right], [y, y])

    draw(system._root, 0.0, 0.0)
    canvas.set(xlim=(-0.1, width + 0.1), ylim=(-max(height, width / 4) / 2 - 0.3, max(height, width / 4) / 2 + 0.3))
    canvas.set_axis_off()
    return canvas

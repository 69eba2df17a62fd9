"""The prior law of one number, as a table from normal scores to that number on an unbounded scale.

Every prior is thus standard normal in the sampler's coordinates, whatever its family or its bounds, and all priors
share one compiled program.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..arrays import Scalar
from ..errors import InputError, check_level
from ..wording import shown

Points = Float[np.ndarray, "*points"]
Table = Float[np.ndarray, "knots"]
Limits = tuple[float, ...]
LogDensity = Callable[[Points], Points]
DENSITIES = ("log_prob", "logpdf")  # as other libraries name it
SCORES = np.linspace(-32.0, 32.0, 1025)
MOST_OUTSIDE = 0.05  # of a law's mass, that may be cut off at the ends of the parameter's range
# How far an improper law is followed, on each scale. Past these the numbers would overflow or round to an end.
REACH = {"log": (-60.0, 60.0), "logit": (-30.0, 30.0), "survival": (-30.0, 6.0), "identity": (-1e3, 1e3)}


class Link(NamedTuple):
    """A number is `offset + factor * f(y)`, where y is unbounded and f inverts the link named by `kind`."""

    kind: str
    factor: float = 1.0
    offset: float = 0.0

    @np.errstate(over="ignore")
    def value(self, y: Points) -> Points:
        inverses: dict = {"log": np.exp, "logit": special.expit, "survival": lambda y: np.exp(-np.exp(y))}
        return self.offset + self.factor * inverses.get(self.kind, np.asarray)(y)

    @np.errstate(all="ignore")
    def position(self, value: Points | float) -> Points:
        links: dict = {"log": np.log, "logit": special.logit, "survival": lambda share: np.log(-np.log(share))}
        return links.get(self.kind, np.asarray)((np.asarray(value, float) - self.offset) / self.factor)

    def log_jacobian(self, y: Points) -> Points:
        """Up to a constant."""
        if self.kind == "logit":
            return special.log_expit(y) + special.log_expit(-y)
        return y - np.exp(y) if self.kind == "survival" else y if self.kind == "log" else 0 * y

    @property
    def ends(self) -> Float[np.ndarray, "2"]:
        return np.sort(self.value(np.array([-np.inf, np.inf])))


@dataclass(frozen=True)
class Between:
    low: float
    high: float
    level: float = 0.95

    def __repr__(self) -> str:
        return f"between({self.low:g}, {self.high:g}{f', level={self.level:g}' * (self.level != 0.95)})"


def between(low: float, high: float, level: float = 0.95) -> Between:
    """A prior from a range, as in `prior={"shape": between(1.5, 4)}`.

    The law is normal in the logarithm of a positive number, or in the logit of a probability, so data can overrule it.
    A range that touches an end of what is possible, such as `between(0.9, 1)` for a reliability, is uniform.

    Args:
        low: The lower end.
        high: The upper end.
        level: The chance that the truth lies between them.

    Returns:
        The prior law.
    """
    check_level(level)
    try:
        ends = float(low), float(high)
    except (TypeError, ValueError):
        raise InputError(f"between takes two numbers, not {low!r} and {high!r}") from None
    if not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"between({low}, {high}): the ends must be finite, and the lower one must come first")
    return Between(*ends, level)


class Marginal(NamedTuple):
    table: Table
    words: str
    improper: Limits = ()  # if the table stops at `REACH`: the positions past which draws show that this matters


def at_score(table: Float[Array, "knots"], score: Scalar) -> Scalar:
    """The cubic B-spline through a table. It rises and has two derivatives; past the last score it is level."""
    place = jnp.clip((score - SCORES[0]) / (SCORES[1] - SCORES[0]), 1, len(SCORES) - 2.001)
    first = jnp.floor(jnp.nan_to_num(place, nan=1.0))
    t, (a, b, c, d) = place - first, (table[first.astype(int) + n] for n in range(-1, 3))
    return (a + 4 * b + c + t * (3 * (c - a) + t * (3 * (a - 2 * b + c) + t * (d - a + 3 * (b - c))))) / 6


def _edge(log_density: LogDensity, inside: float, outside: float) -> float:
    """The last point at which the density is positive."""
    for _ in range(6):
        points = np.linspace(inside, outside, 129)
        last = min(int(np.flatnonzero(log_density(points) > -np.inf).max(initial=0)), 127)
        inside, outside = points[last : last + 2]
    return inside


def _grid(log_density: LogDensity, low: float, high: float, hint: float) -> Points | None:
    """Points across the law's support, which crowd at its peak and at its ends."""
    coarse = np.union1d(np.linspace(low, high, 48_001), [hint] * bool(low < hint < high))
    if not len(inside := np.flatnonzero((found := log_density(coarse)) > -np.inf)):
        return None
    first, last = (
        _edge(log_density, *coarse[np.clip([n, n + out], 0, len(coarse) - 1)])
        for n, out in ((inside[0], -1), (inside[-1], 1))
    )
    peak, away = coarse[np.argmax(found)], np.geomspace(1e-11, 1, 12_000) * (last - first)
    points = [np.linspace(first, last, 12_000), peak - away, peak + away, first + away[::4], last - away[::4]]
    return np.unique(np.clip(np.concatenate(points), first, last))


@np.errstate(all="ignore")
def tabulated(log_density: LogDensity, low: float, high: float, hint: float = np.nan) -> tuple[Table, Limits] | None:
    """The table of a density between these limits, and `Marginal.improper`. None if it is nowhere positive."""
    if (y := _grid(log_density, low, high, hint)) is None or len(y) < 3:
        return None
    logs = log_density(y)
    cells = np.logaddexp(logs[1:], logs[:-1]) + np.log(np.diff(y))
    cells -= special.logsumexp(cells)
    below, above = np.logaddexp.accumulate(cells)[:-1], np.logaddexp.accumulate(cells[::-1])[-2::-1]
    scores = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
    known, margin = np.isfinite(scores), (high - low) / 20
    cut = [np.exp(cells[side]).sum() > 0.01 for side in (y[1:] < low + margin, y[1:] > high - margin)]
    limits = (low + 5 * margin if cut[0] else -np.inf, high - 5 * margin if cut[1] else np.inf) * any(cut)
    return np.interp(SCORES, scores[known], y[1:-1][known]), tuple(map(float, limits))


def _of_range(name: str, law: Between, link: Link) -> "Marginal | Any":
    (least, most), ends = link.ends, np.sort(link.position(np.array([law.low, law.high])))
    if law.low < least or law.high > most:
        raise InputError(f"the prior on {name}, {law}, goes outside its range, which is {least:g} to {most:g}")
    span = f"between {shown(law.low)} and {shown(law.high)}"
    if np.isfinite(ends).all():
        spread = np.diff(ends)[0] / 2 / special.ndtri((1 + law.level) / 2)
        return Marginal(ends.mean() + spread * SCORES, f"{span}, with chance {law.level:g}")
    from scipy import stats

    return marginal_of(name, stats.uniform(law.low, law.high - law.low), link)._replace(words=f"uniform {span}")


def _words(law: Any) -> str:
    if hasattr(law, "dist") and hasattr(law, "kwds"):
        given = [*map(shown, law.args), *(f"{key}={shown(value)}" for key, value in law.kwds.items())]
        return f"{law.dist.name}({', '.join(given)})"
    return type(law).__name__


def _log_density_of(name: str, law: Any) -> LogDensity:
    function = next((getattr(law, each) for each in DENSITIES if hasattr(law, each)), None)
    if function is None or isinstance(law, type) or hasattr(law, "freeze"):
        number = isinstance(law, int | float | np.number)
        advice = "To fix a parameter, give it to the model." if number else "For a range, write between(low, high)."
        raise InputError(
            f"the prior on {name} must be between(low, high), a continuous SciPy law with its parameters, such as "
            f"stats.gamma(2, scale=3), or anything with log_prob; got {law!r}. {advice}"
        )
    # NumPyro's laws have a formula outside their support too.
    allows = getattr(getattr(law, "support", None), "check", None)

    def log_density(values: Points) -> Points:
        try:
            with jax.enable_x64(True):
                inside = np.ones(values.shape, bool) if allows is None else np.asarray(allows(values))
                safe = np.where(inside, values, values[inside][0] if inside.any() else np.nan)
                found = np.broadcast_to(np.asarray(function(safe), float), values.shape) if inside.any() else np.nan
        except Exception as error:  # it is the user's code
            raise InputError(
                f"the prior on {name} must give a log density for each of an array of numbers: {error}"
            ) from None
        return np.where(inside & np.isfinite(found), found, -np.inf)

    return log_density


def _mass_outside(law: Any, link: Link) -> float:
    """Zero if the law cannot tell."""
    with contextlib.suppress(Exception):
        least, most = np.where(np.isnan(found := np.asarray(law.cdf(link.ends), float)), [0.0, 1.0], found)
        return float(np.clip(least, 0, 1) + 1 - np.clip(most, 0, 1))
    return 0.0


@np.errstate(all="ignore")
def marginal_of(name: str, law: Any, link: Link, centre: float = 0.0, unit: float = 1.0) -> Marginal:
    """What a user stated. An improper law is followed to `REACH` times the `unit` from the `centre`."""
    if isinstance(law, Between):
        return _of_range(name, law, link)
    density, words, (least, most) = _log_density_of(name, law), _words(law), link.ends
    if (outside := _mass_outside(law, link)) > MOST_OUTSIDE:
        raise InputError(
            f"the prior on {name}, {words}, has {outside:.0%} of its mass outside the range of {name}, which is "
            f"{least:g} to {most:g}"
        )
    low, high = centre * (link.kind in ("log", "identity")) + unit * np.array(REACH[link.kind])
    hint = link.position(law.median()) if hasattr(law, "dist") and np.ndim(law.median()) == 0 else np.nan
    found = tabulated(lambda y: density(link.value(y)) + link.log_jacobian(y), low, high, float(hint))
    if found is None:
        raise InputError(f"the prior on {name}, {words}, has no density in its range, which is {least:g} to {most:g}")
    return Marginal(found[0], words + ", cut to its range" * (outside > 1e-3), found[1])

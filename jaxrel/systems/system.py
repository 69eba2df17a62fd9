"""`System`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax
from jaxtyping import Float

from ..arrays import Numbers
from ..bayes.bounds import quantiles
from ..data.table import as_array, checked_amount, library_of
from ..errors import InputError, check_level
from ..laws.phase_type import PhaseType
from ..models.base.precision import precise, precise_with
from ..results.estimates import Bounds
from ..results.summary import cautions, first_names
from ..wording import listed, roughly, shown, with_range
from . import diagram as diagrams
from .answers import Answers
from .diagram import STANDBY, Block, Node
from .law import CELLS, SystemLaw, cumulative_hazard_of
from .parts import DRAWS, drawn_laws, part_of, remarks
from .structure import combined, components_of

STEPS = 12  # of the secant method, for a B-life at each draw


@precise
def _of_components(laws: SystemLaw, t: Array) -> Float[Array, "2 components draws *times"]:
    each = lax.map(lambda law: law.of_components(components_of(law.root), t), laws, batch_size=DRAWS // 20)
    return jnp.moveaxis(each, 0, 2)


@precise_with("root")
def _cum_hazards(root: Any, chances: Array) -> Array:
    return cumulative_hazard_of(root.node, chances)


@precise
def _ages(laws: SystemLaw, cum_hazard: Array, near: Array) -> Array:
    """For each law, by steps on Weibull paper that are kept within what is known of the root."""

    def one(law: SystemLaw) -> Array:
        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            log, last, missed, low, high = carry
            miss = jnp.log(law.cumulative_hazard_by(jnp.exp(log)) / cum_hazard)
            low, high = jnp.where(miss < 0, log, low), jnp.where(miss < 0, high, log)
            slope = (miss - missed) / (log - last)
            trial = log - jnp.clip(miss / jnp.where((slope > 0) & (slope < jnp.inf), slope, 2.0), -8, 8)
            inside = (trial >= low) & (trial <= high)
            return (jnp.where(inside, trial, (low + high) / 2), log, miss, low, high), None

        start = jnp.log(near)
        log, _, missed, _, high = lax.scan(
            step, (start, start, 0 * start, start - jnp.inf, start + jnp.inf), length=STEPS
        )[0]
        return jnp.where(jnp.isinf(high) & (missed < -1e-3), jnp.inf, jnp.exp(log))

    return lax.map(one, laws, batch_size=DRAWS // 20)


@precise
def _importances(law: SystemLaw, t: Array) -> tuple[Array, Array, Array]:
    """Each component's chance of having failed; the system's; and its slope in each."""
    chances = law.of_components(components_of(law.root), t)
    failed, slopes = jax.value_and_grad(lambda each: combined(law.root, each)[1])(chances)
    return chances[1], failed, slopes[1] - slopes[0]


@precise_with("root")
def _share_up(root: Any, up: Array, down: Array) -> Array:
    return combined(root.node, jnp.stack([up, down]) / (up + down))


@precise
def _mean_lives(laws: Any) -> Array:
    return jax.vmap(lambda law: law.expected_life())(laws)


@dataclasses.dataclass(frozen=True)
class _Static:
    node: Node


def _in_parallel(node: Node) -> Node:
    return node if isinstance(node, str) else Block(node.needed or 1, tuple(map(_in_parallel, node.members)))


class System:
    """A reliability block diagram of independent parts, none of which is repaired before the system fails.

    With filled models for parts, `sf`, `cdf`, `life` and `availability` are pure, and differentiable in their
    parameters.

    Args:
        diagram: `a & b` for series, `a | b` for parallel, `2 of (a, b, c)`, and `standby(a, b)` for cold spares; with
            brackets, and & before |. Each mention is a part of its own. Quote a name that has spaces.
        parts: By name: a fit or a posterior, a saved one's path, or a law; or a pair of one of those and its
            covariates.
    """

    def __init__(self, diagram: str, parts: Mapping[str, Any]) -> None:
        if not isinstance(parts, Mapping) or not all(isinstance(name, str) for name in parts):
            raise InputError('parts must be a dict by name, such as {"pump": fit, "board": jaxrel.Exponential(1e-5)}')
        for name in (name for name, each in parts.items() if isinstance(each, System)):
            raise InputError(f"part {name!r}: write its diagram into this one, so that its parts keep their errors")
        self._root, opened = diagrams.parse(diagram, parts), dict[str, Any]()
        self._parts = {
            name: part_of(name, parts[name], opened) for name in dict.fromkeys(diagrams.mentions(self._root))
        }
        self._unused = [name for name in parts if name not in self._parts]
        units = {each.time_unit: name for name, each in self._parts.items() if each.time_unit}
        if len(units) > 1:
            said = listed([f"{name} in {unit}" for unit, name in units.items()])
            raise InputError(
                f"the parts have different units of time: {said}. Read them with one time_unit= (--time-unit)."
            )
        self._unit = "".join(f" {unit}" for unit in units)
        self._law = SystemLaw.of(self._root, {name: each.law for name, each in self._parts.items()})

    @property
    def diagram(self) -> str:
        """As it was understood, with every bracket. `jaxrel.plot.diagram` draws it."""
        return diagrams.as_text(self._root)

    def life(self) -> SystemLaw:
        """Returns the law of the system's life at the estimates, with its `hazard`, `quantile`, `mean` and `sample`."""
        return self._law

    def sf(self, t: Numbers) -> Array:
        """Returns the chance that the system still works at each age `t`, at the estimates."""
        return self._law.sf(t)

    def cdf(self, t: Numbers) -> Array:
        """Returns the chance that it has failed by each age `t`, with all its digits however small it is."""
        return self._law.cdf(t)

    # ---- with bounds

    @cached_property
    def _drawn(self) -> SystemLaw | None:
        if not any(each.fit for each in self._parts.values()):
            return None
        return SystemLaw.of(self._root, drawn_laws(self._parts, 0), axis=1)

    def _at_draws(self, laws: SystemLaw, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazards, and a factor that corrects their bias.

        Parts whose errors have a median of zero give a system whose error has not. That is so once in the estimates and
        again in the draws, so it is taken off twice (Efron, "Better Bootstrap Confidence Intervals"). Posteriors stand.
        """
        chances = np.asarray(_of_components(laws, t))
        chances = np.concatenate([np.median(chances, axis=2, keepdims=True), chances], axis=2)
        central, *drawn = np.asarray(_cum_hazards(_Static(self._root), chances))
        with np.errstate(all="ignore"):
            factor = (central / np.median(drawn, axis=0)) ** 2
        plain = any(each.fit and not each.fit._errors.from_draws for each in self._parts.values())
        return np.array(drawn), np.where(plain & np.isfinite(factor) & (factor > 0), factor, 1.0)

    def _bounds(self, estimate: np.ndarray, at_draws: Callable[[SystemLaw], Any], level: float) -> Bounds:
        check_level(level)
        ends, tails = [estimate] * 2, [(1 - level) / 2, (1 + level) / 2]
        if self._drawn is not None:
            ends = list(np.moveaxis(quantiles(np.moveaxis(at_draws(self._drawn), 0, -1), tails), -1, 0))
        found = Bounds(estimate, np.fmin(ends[0], estimate), np.fmax(ends[1], estimate))
        found.method = "none" if self._drawn is None else "draws"
        return found

    def reliability(self, t: Numbers, level: float = 0.95) -> Bounds:
        """The chance that the system lasts beyond `t`.

        Args:
            t: Ages.
            level: Of the bounds, which are from draws of each fit's parameters.

        Returns:
            The estimate and its bounds.
        """
        t = checked_amount("t", t)
        return self._bounds(
            np.asarray(self.sf(t))[()], lambda laws: np.exp(-np.multiply(*self._at_draws(laws, t))), level
        )

    def b_life(self, percent: Numbers = 10.0, level: float = 0.95) -> Bounds:
        """The age by which `percent` of such systems have failed: B10 by default.

        Args:
            percent: One or several.
            level: As for `reliability`.

        Returns:
            The estimate and its bounds; infinite where so many never fail.
        """
        share = as_array("percent", percent) / 100
        if not np.all((share > 0) & (share < 1)):
            raise InputError(f"percent must lie between 0 and 100, not {percent}")
        age = np.asarray(self._law.quantile(share))[()]
        near = np.where(np.isfinite(age), age, max(1.0, *(each.oldest for each in self._parts.values())))
        return self._bounds(
            age, lambda laws: _ages(laws, -np.log1p(-share) / self._at_draws(laws, near)[1], near), level
        )

    def importance(self, t: float) -> pl.DataFrame:
        """Which parts matter by an age, at the estimates. A standby block counts as one.

        Args:
            t: The age.

        Returns:
            A row for each mention of a `part`, with its `place` in the diagram from 1: its `unreliability`; Birnbaum's
            `importance`, the slope of the system's reliability in its own; and its `criticality`, the share of the
            system's failures that would go if it never failed. The most critical is first.
        """
        if (age := checked_amount("t", t)).ndim:
            raise InputError("t must be one age")
        own, failed, slopes = _importances(self._law, age)
        names = [each if isinstance(each, str) else diagrams.as_text(each) for each in components_of(self._root)]
        columns = {"part": names, "place": np.arange(len(names)) + 1, "unreliability": own, "importance": slopes}
        table = pl.DataFrame(columns | {"criticality": slopes * own / failed if failed else np.full(len(own), np.nan)})
        return table.sort(pl.col("criticality").round_sig_figs(12), descending=True, maintain_order=True)

    def availability(self, repair_time: Numbers | Mapping[str, Numbers]) -> Array:
        """The long-run share of the time that the system works, if each part is made new whenever it fails.

        Each has its own crew, and runs on while the system is down. A cold spare is taken to run too, which errs on the
        low side.

        Args:
            repair_time: The mean time that a part is down: one for all, or by name.

        Returns:
            The share, at the estimates.
        """
        times = repair_time if isinstance(repair_time, Mapping) else dict.fromkeys(self._parts, repair_time)
        for name in times.keys() ^ self._parts.keys():
            raise InputError(f"there is no part {name!r}" if name in times else f"part {name!r} has no repair time")
        means, names = (
            dict(zip((name for name, _ in self._law.places), self._means, strict=True)),
            list(diagrams.mentions(self._root)),
        )
        down = [checked_amount(f"the repair time of {name}", times[name]) for name in names]
        xp = library_of(down, self._law)
        up = xp.minimum(xp.stack([means[name] for name in names]), 1e30)
        return _share_up(_Static(_in_parallel(self._root)), up, xp.stack(down))[0]

    @property
    def _means(self) -> list[Any]:
        found: list[Any] = []
        for stack in self._law.stacks:
            each = (jax.tree.map(lambda leaf, n=n: leaf[n], stack) for n in range(len(jax.tree.leaves(stack)[0])))
            found += [law.mean() for law in each] if isinstance(stack, PhaseType) else list(_mean_lives(stack))
        return found

    # ---- in words

    def _remarks(self, ages: np.ndarray) -> Iterator[str]:
        yield "Parts fail independently, all start new, and none is repaired before the system fails."
        known = [name for name, each in self._parts.items() if each.fit is None and not isinstance(each.law, PhaseType)]
        if known:
            yield f"Taken as known, so adding nothing to the bounds: {first_names(known)}."
        unsaid = [name for name, each in self._parts.items() if not each.time_unit]
        if self._unit and unsaid:
            yield f"No unit of time is known for {first_names(unsaid)}. Check that it is{self._unit}, as for the rest."
        for name, part in self._parts.items():
            yield from remarks(name, part)
            if part.fit is not None and ages.max(initial=0) > 1.25 * (oldest := part.oldest):
                yield (
                    f"The data of {name} end at age {roughly(oldest)}{self._unit}, so later answers extrapolate its "
                    "law."
                )
            yield from (f"{name}: {each}" for each in (cautions(part.fit) if part.fit else ()))
        if len(ages) and any(isinstance(each, Block) and each.needed == STANDBY for each in components_of(self._root)):
            own, rough = self.cdf(ages), dataclasses.replace(self._law, cells=CELLS // 2).cdf(ages)
            error = float(np.max(np.abs(rough - own) / np.maximum(own, 1e-300)))
            yield (
                "A spare does not age while it waits, and always takes over. The sum of lives is numerical, with a "
                f"relative error in unreliability of about {max(error, 1e-12):.0e} or less."
            )
        if self._unused:
            yield f"Given, but not in the diagram: {first_names(self._unused)}."

    def _answers(self, t: Numbers, percent: Numbers, repair_time: Any, level: float) -> Answers:
        t, percent = np.atleast_1d(checked_amount("t", t)), np.atleast_1d(as_array("percent", percent))
        lives = self.b_life(percent, level)
        found = [("b_life", percent, lives), *([("reliability", t, self.reliability(t, level))] if len(t) else [])]
        table = pl.concat(pl.DataFrame({"quantity": name, "at": at} | each._asdict()) for name, at, each in found)
        said = [
            f"{p:g}% of such systems fail by age {with_range(each, unit=self._unit)}."
            if np.isfinite(each[0])
            else f"Fewer than {p:g}% of such systems ever fail."
            for p, *each in zip(percent, *lives, strict=True)
        ]
        ages = np.array([each for each in (*t, *lives.estimate) if 0 < each < np.inf])
        age = float(t[-1] if len(t) else ages[len(ages) // 2] if len(ages) else 1.0)
        parts = self.importance(age)
        if len(parts) > 1 and (worst := parts.row(0, named=True))["criticality"] > 0:
            said.append(
                f"By age {shown(age, 3)}{self._unit}, {worst['part']} matters most: if it never failed, "
                f"{worst['criticality']:.0%} of the system's failures would go."
            )
        share = None if repair_time is None else float(self.availability(repair_time))
        if share is not None:
            said.append(
                f"With each part repaired by its own crew, the system is down {shown(100 * (1 - share), 3)}% of the "
                "time."
            )
        return Answers(said, table, parts, age, share, level, list(self._remarks(ages)))

    def summary(
        self, t: Numbers = (), percent: Numbers = (1, 10, 50), repair_time: Any = None, level: float = 0.95
    ) -> str:
        """The system in sentences, tables and cautions.

        Args:
            t: Ages for its reliability. Importance is at the last, or else at the middle B-life.
            percent: Its B-lives.
            repair_time: As for `availability`.
            level: Of the bounds.

        Returns:
            The text.
        """
        return self._answers(t, percent, repair_time, level).as_text(self.diagram)

    def __repr__(self) -> str:
        return f"System({self.diagram!r})"

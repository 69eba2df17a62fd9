"""The result of `fit` with `pool`."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, Self

import jax
import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ..bayes.bounds import quantiles
from ..bayes.coordinates import Chart, Placement, decoded, measured
from ..bayes.marginals import SCORES
from ..bayes.pooling import Population, new_group, on_edges
from ..bayes.prior import Prior, Term, summarised
from ..bayes.roles import Role, roles_of
from ..data import Data
from ..data.groups import Groups
from ..errors import InputError, check_level
from ..solvers.driver import CONVERGED, MAX_STEPS, NON_FINITE, TOO_LITTLE_DATA, UNBOUNDED
from ..wording import listed, roughly, shown, with_range
from .drawn import DrawnFit, PerDraw
from .estimates import PerGroup
from .summary import Grid, as_text, estimate_grid

FEW_GROUPS, FEWEST_EFFECTIVE = 5, 100
NEW = "a new group"
STATUS_NOTES = {
    MAX_STEPS: "The search for the fleet's law stopped at its step limit, so there are no estimates.",
    TOO_LITTLE_DATA: "Even all the groups together have too few failures to estimate this model.",
    UNBOUNDED: "The fleet's likelihood has no maximum. Pool fewer parameters, or give some of them.",
    NON_FINITE: "The likelihood is zero or not a number, so this group is left out of the pool.",
}


class PooledFit(DrawnFit):
    """Groups that borrow strength from one another. It answers all that a `Fit` by group does.

    An estimate is the group's posterior mean, on the scale of a logarithm or a logit, under the fleet's fitted law. Its
    bounds allow for the errors of that law. Each group's `loglik` is its marginal one, so they sum to the fleet's.
    """

    _noun: ClassVar[str] = "pooled fit"
    _intervals: ClassVar[str] = "credible"
    _method: ClassVar[str] = "by maximum marginal likelihood, with the groups drawn from one law"

    @property
    def _population(self) -> Population:
        return self._fitted.law

    @cached_property
    def _roles(self) -> list[Role]:
        return roles_of(self._fitted.model)[0]

    @property
    def _pooled_labels(self) -> list[str]:
        return [self._roles[n].label for n in self._population.pooled]

    @property
    def _telling_label(self) -> str:
        return self._pooled_labels[0]

    @property
    def df(self) -> PerGroup:
        """Each group's share of the number of the fleet's parameters."""
        return self._shaped(np.full(len(self), len(self._population.estimate) / max(self._population.groups, 1)))

    def _in_own_units(self, spreads: Float[np.ndarray, "... pooled"]) -> Float[np.ndarray, "... pooled"]:
        links = [self._roles[n].link for n in self._population.pooled]
        return spreads * [abs(link.factor) if link.kind == "identity" else 1.0 for link in links]

    @property
    def spread(self) -> dict[str, float]:
        """By label, the standard deviation between groups: of the log of a positive parameter, or a chance's logit."""
        found = self._in_own_units(self._population.estimate[self._space.size :])
        return dict(zip(self._pooled_labels, found.tolist(), strict=True))

    @jax.enable_x64(True)
    def _decoded(self, x: Float[np.ndarray, "points free"]) -> Float[np.ndarray, "points entries"]:
        problem, known = self._fitted.problem.with_logits(), ~np.isnan(self._fitted.values).all(axis=0)
        return np.where(known, decoded(problem, x[None], problem.given(self._fitted.model)[None])[0], np.nan)

    @cached_property
    def _typical(self) -> Float[np.ndarray, "entries"]:
        return self._decoded(on_edges(self._fitted.problem, self._population.estimate[None, : self._space.size]))[0]

    def fleet(self, level: float = 0.95) -> pl.DataFrame:
        """The law that the groups are drawn from.

        Args:
            level: Of the intervals.

        Returns:
            A row for each estimated `parameter`: the median group's `estimate`, with its bounds; and for one that is
            pooled, its `spread` with bounds. Where that cannot be told from zero, its lower bound is zero.
        """
        check_level(level)
        population, size, tails = self._population, self._space.size, [(1 - level) / 2, (1 + level) / 2]
        bounds, spreads = (
            quantiles(self._decoded(population.draws[:, :size]).T, tails),
            np.full((self._space.entries, 3), np.nan),
        )
        found = self._in_own_units(
            np.vstack([population.estimate[size:], quantiles(population.draws[:, size:].T, tails).T])
        )
        found[1] *= (found[0] > 0) & (self._chance_alike < tails[0])
        spreads[[self._roles[n].entry for n in population.pooled]] = found.T
        columns = {"parameter": self.labels, "estimate": self._typical, "lower": bounds[:, 0], "upper": bounds[:, 1]}
        columns |= dict(zip(("spread", "spread_lower", "spread_upper"), spreads.T, strict=True))
        return pl.DataFrame(columns).filter(self._space.estimated).with_columns(pl.col("^spread.*$").fill_nan(None))

    @property
    def _chance_alike(self) -> float:
        """The p-value of no spread at all. On that boundary the likelihood ratio is a mixture of chi-squares (Self and
        Liang, "Asymptotic Properties of Maximum Likelihood Estimators and Likelihood Ratio Tests Under Nonstandard
        Conditions")."""
        count, gain = len(self._population.pooled), self._population.gain
        freedom = np.arange(1, count + 1)
        return (
            float(special.comb(count, freedom) @ special.chdtrc(freedom, 2 * gain) / 2**count) if gain > 1e-6 else 1.0
        )

    def new_group(self) -> Self:
        """Returns the answers for one more group of this fleet, of which nothing is known yet. It has no units to
        forecast; when it has, it can be the `prior` of their posterior."""
        if not self._fitted.converged.any():
            raise InputError("the pooled fit has no estimate, and so says nothing of a new group")
        some = self._fitted.select(np.flatnonzero(self._fitted.converged)[:1])
        own = {
            "values": self._typical[None],
            "draws": self._decoded(new_group(self._population, self._space.size))[None],
        }
        own |= {"failures": np.zeros(1), "loglik": np.zeros(1), "new": np.ones(1, bool)}
        whole: dict = {
            "data": self._fitted.data,
            "groups": Groups.of_size(self._fitted.data.size),
            "names": np.array([NEW]),
        }
        return type(self)(dataclasses.replace(some, arrays=some.arrays | own, **whole), None)

    @property
    def _is_new(self) -> bool:
        return "new" in self._fitted.arrays

    @cached_property
    def data(self) -> Data:
        """The table that was fitted."""
        if self._is_new:
            raise InputError(
                "a new group has no units yet, so it answers only on lives and plans. Once it has, give it as the "
                "prior of their posterior."
            )
        return super().data

    def _estimate_of(self, name: str, draws: PerDraw) -> Float[np.ndarray, "groups"]:
        return self._draws_of(name, self._fitted.values[:, None])[self._fitted.converged, 0]

    @cached_property
    def _alone(self) -> Float[np.ndarray, "groups entries"]:
        """Each group's own estimates of what is pooled, with the rest as the fleet has it; NaN where it has none."""
        fitted, pooled = self._fitted, {self._roles[n].slot.name for n in self._population.pooled}
        model = fitted.model.holding(
            **{
                name: value
                for name, value in self._space.unflatten(np.nan_to_num(self._typical)).items()
                if name not in pooled and any(self._space[name].free)
            }
        )
        alone = fitted.refitted(model)
        return np.where(alone.converged[:, None], alone.values, np.nan)

    def _prior_from(self, x: Float[np.ndarray, "groups draws free"], words: str) -> tuple[Prior, Placement]:
        """Its tables are normal laws like a new group's."""
        (count, _, size), new = x.shape, new_group(self._population, self._space.size)
        centre, spread = new.mean(axis=0), new.std(axis=0)
        terms = tuple(Term(role.label, words, "pooled fit", role.link) for role in self._roles)
        given, none = np.tile(self._fitted.problem.given(self._fitted.model), (count, 1)), np.zeros((count, 0))
        placed = Placement(given, none, none, np.zeros((count, size)), none, none, np.zeros(count))
        scores = (np.where(np.isfinite(x), x, new) - centre) / spread
        return Prior(Chart(), centre[:, None] + spread[:, None] * SCORES, terms), summarised(placed, scores)

    def _own_prior(self) -> tuple[Prior, Placement]:
        return self._prior_from(new_group(self._population, self._space.size)[None], "a new group's")

    @jax.enable_x64(True)
    def _next_prior(self) -> tuple[Prior, Placement]:
        x = measured(self._fitted.problem.with_logits(), (), self._errors.draws, np.zeros((len(self), 0)))[0]
        return self._prior_from(x, "a new group's" if self._is_new else "the group's")

    def _unseen(self) -> Placement:
        return self._own_prior()[1]

    # ---- in words

    def _further_tables(self, level: float) -> dict[str, pl.DataFrame]:
        return {"fleet": self.fleet(level)} | super()._further_tables(level)

    def _further_grids(self, level: float) -> list[Grid]:
        if not self._fitted.converged.any():
            return []
        title = f"The fleet: its median group, and the spread between groups, with {level * 100:g}% intervals"
        table = self.fleet(level)
        fleet = Grid(title, table.columns, [[row[0], *(shown(each, 4) for each in row[1:])] for row in table.rows()])
        return [fleet, *filter(None, [self._ranking_grid(level)])]

    def _further_findings(self, level: float) -> Iterator[str]:
        if not self._fitted.converged.any():
            return
        pooled, population = self._pooled_labels, self._population
        shared = [role.label for role in self._roles if role.label not in pooled]
        yield (
            f"The {population.groups:,} groups are taken to draw their {listed(pooled)} from one law"
            + f", and to share one {listed(shared)}" * bool(shared)
            + ". So a group with few failures is pulled toward the rest."
        )
        if not any(self.spread.values()):
            yield (
                "The groups differ no more than chance would make them: the spread is estimated at zero, and all get "
                "the same estimates. Their bounds allow for the spread that the data cannot rule out."
            )
        elif (chance := self._chance_alike) > 0.05:
            yield f"The groups may well all be alike (p = {chance:.2f}), so read little into their order."
        else:
            yield f"The groups do differ (p {'< 0.001' if chance < 0.001 else f'= {chance:.3f}'})."
        name, new = self._headline_quantity, self.new_group()
        draws = new._draws_of(name)
        found = [new._estimate_of(name, draws)[0], *quantiles(draws[0], [(1 - level) / 2, (1 + level) / 2])]
        yield f"For a new group, expect a {name} of {with_range(found)}."

    def _own_notes(self) -> list[list[str]]:
        population, common = self._population, []
        if population.groups < FEW_GROUPS:
            common.append(
                f"With only {population.groups} groups their spread is hardly known, so the bounds rest in part on a "
                "weak prior for it."
            )
        if population.ess < FEWEST_EFFECTIVE:
            common.append(
                f"The bounds rest on only about {roughly(population.ess)} draws of the fleet's law, so they are rough."
            )
        none = "With no failures, the estimate is the fleet's, moved by the time survived."
        return [
            [none] * int(not failures and not self._is_new) + common if status == CONVERGED else [STATUS_NOTES[status]]
            for status, failures in zip(self._fitted.arrays["status"], self._fitted.arrays["failures"], strict=True)
        ]

    def summary(self, level: float = 0.95, method: str = "auto") -> str:
        if not self._is_new:
            return super().summary(level, method)
        tables = map(as_text, [estimate_grid(self, level, method), *self._further_grids(level)])
        return "\n\n".join([f"{self._description.title} for {NEW}", *tables, " ".join(self._further_findings(level))])

    def __repr__(self) -> str:
        return "Pooled" + super().__repr__()

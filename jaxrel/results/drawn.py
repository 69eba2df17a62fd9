"""A fit whose uncertainty is a set of draws: what a posterior and a pooled fit have in common."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NoReturn

import numpy as np
import polars as pl
from jaxtyping import Float

from ..arrays import Numbers
from ..bayes.bounds import DrawnUncertainty, at_draws, pieces, quantiles
from ..bayes.coordinates import B_LIFE, CUM_HAZARD, MEAN_LIFE, Placement
from ..bayes.prior import OF_LIFE, Prior, measure_named
from ..bayes.sampling import Sampling
from ..bayes.updating import update
from ..data import Data
from ..data.groups import Groups
from ..errors import InputError, check_level
from ..inference.fitted import Fitted
from ..inference.quantities import OfLife
from ..models.base.model import Model
from .notes import Notes
from .result import Fit
from .summary import WORST, Grid, frame_grid

B10 = "b_life(10)"
QUANTITIES = {B_LIFE: "quantile", MEAN_LIFE: "mean", CUM_HAZARD: "cumulative_hazard"}
PerDraw = Float[np.ndarray, "groups draws"]


class Draws(dict):
    """By parameter. A label such as "rate[0]", or a measure such as "b_life(10)", is worked out on demand."""

    def __init__(self, parameters: dict[str, np.ndarray], other: Callable[[str], np.ndarray]) -> None:
        super().__init__(parameters)
        self._other = other

    def __missing__(self, name: str) -> np.ndarray:
        try:
            return self._other(name)
        except InputError as error:
            raise KeyError(str(error)) from None


class DrawnFit(Fit):
    _uncertainty: ClassVar[type[DrawnUncertainty]] = DrawnUncertainty
    _errors: DrawnUncertainty

    def _draws_of(self, name: str, draws: Float[np.ndarray, "groups draws entries"] | None = None) -> PerDraw:
        """The quantity of this `name`, at the fit's own draws or at these."""
        draws = self._errors.draws if draws is None else draws
        for labels in (self.labels, self._space.labels):
            if name in labels:
                return draws[..., labels.index(name)]
        if not isinstance(name, str) or (measure := measure_named(name)) is None:
            raise InputError(f"there is no {name!r}; there are {', '.join(self.labels[:12])}, and {OF_LIFE}")
        quantity, argument = OfLife(QUANTITIES[measure.kind]), np.asarray(measure.argument, float)
        found = np.concatenate(
            [at_draws(self._fitted.problem, quantity, argument, draws[some]) for some in pieces(draws)]
        )
        return np.exp(-found) if measure.link.kind == "survival" else found

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By parameter, with an axis of draws after any axis of groups. `draws["b_life(10)"]` and the like work too."""
        return Draws(self._named(self._errors.draws.copy()), lambda name: self._shaped(self._draws_of(name).copy()))

    @cached_property
    def _headline_quantity(self) -> str:
        """B10, if the model has a life and the draws differ in it."""
        some = self._errors.draws[np.flatnonzero(self._fitted.converged)[:2], :8]
        with contextlib.suppress(InputError):
            if len(some) and np.ptp(self._draws_of(B10, some), axis=int(len(some) == 1)).any():
                return B10
        return self._telling_label

    @property
    def _telling_label(self) -> str:
        return self._estimated_labels[0]

    def ranking(self, of: str | None = None, level: float = 0.95) -> pl.DataFrame:
        """The groups in order, with how sure that order is.

        Args:
            of: A label, or a measure of life such as "reliability(5000)". By default it is "b_life(10)", so that the
                shortest-lived group comes first.
            level: Of the bounds, on the quantity and on the rank.

        Returns:
            A row for each group, the lowest first: its `estimate` and bounds; its `rank`, with the `rank_lower` and
            `rank_upper` that it may well have; and the `chance_first` and `chance_last` that it is at either end.
        """
        check_level(level)
        if self.by is None:
            raise InputError("a ranking needs several groups; give by= (--by)")
        good, tails = np.flatnonzero(self._fitted.converged), [(1 - level) / 2, (1 + level) / 2]
        of = of or self._headline_quantity
        draws = self._draws_of(of)[good]
        ranks, places = np.empty(draws.shape, np.int32), np.arange(1, len(good) + 1, dtype=np.int32)[:, None]
        for start in range(0, draws.shape[1], 100):
            np.put_along_axis(
                ranks[:, start : start + 100], np.argsort(draws[:, start : start + 100], axis=0), places, 0
            )
        if len(good) > 1 and not np.ptp(draws[:, 0]):
            raise InputError(f"all the groups share one {of}, so it cannot rank them")
        table = pl.DataFrame(
            {"group": self._group_column().gather(good), "failures": self._fitted.arrays["failures"][good]}
        )
        bounds, ends = (
            quantiles(draws, tails),
            np.quantile(ranks, tails, axis=1, method="inverted_cdf") if len(good) else np.zeros((2, 0)),
        )
        table = table.with_columns(
            estimate=self._estimate_of(of, draws),
            lower=bounds[:, 0],
            upper=bounds[:, 1],
            rank=ranks.mean(axis=1),
            rank_lower=ends[0].astype(int),
            rank_upper=ends[1].astype(int),
            chance_first=np.mean(ranks == 1, axis=1),
            chance_last=np.mean(ranks == len(good), axis=1),
        )
        table = table.sort(pl.col("estimate").round_sig_figs(9), "rank", maintain_order=True)
        return table.with_columns(rank=pl.int_range(1, pl.len() + 1))

    def _estimate_of(self, name: str, draws: PerDraw) -> Float[np.ndarray, "groups"]:
        """For the groups that have one, whose `draws` these are."""
        return quantiles(draws, [0.5])[:, 0]

    def _further_tables(self, level: float) -> dict[str, pl.DataFrame]:
        ranks = self.by is not None and self._fitted.converged.sum() > 1
        return {"ranking": self.ranking(level=level).with_columns(of=pl.lit(self._headline_quantity))} if ranks else {}

    def _ranking_grid(self, level: float, most: int = WORST) -> Grid | None:
        if self.by is None or self._fitted.converged.sum() < 2:
            return None
        title = f"By {self._headline_quantity}, the lowest first, with {level * 100:g}% intervals on it and on the rank"
        table = self.ranking(level=level).drop("chance_last").with_columns(pl.col(pl.Float64).round_sig_figs(4))
        return frame_grid(title, table.with_columns(pl.col("chance_first").round(2)), most)

    def profile(self, label: str, values: Numbers | None = None) -> NoReturn:
        raise InputError("a profile likelihood is of a plain fit; look at this one's draws")

    # ---- as a prior, and again

    def _own_prior(self) -> tuple[Prior, Placement]:
        """The one that its groups had, before their data."""
        raise NotImplementedError

    def _next_prior(self) -> tuple[Prior, Placement]:
        """What its groups' draws say, as a prior for further data."""
        raise NotImplementedError

    def _unseen(self) -> Placement:
        """The placement of that next prior for one group that has no draws here."""
        raise NotImplementedError

    def _fitted_again(self, model: Model, data: Data, groups: Groups, names: np.ndarray | None) -> Fitted:
        (prior, placed), old = self._own_prior(), self._fitted
        resources, sampling = (
            dataclasses.replace(old.resources.lasting(), progress=None),
            Sampling(seed=old.settings.seed),
        )
        model, _, arrays = update(
            model, data, groups, (prior, placed.take(np.zeros(groups.size, int))), sampling, resources
        )
        return Fitted(model, data, groups, names, arrays, old.settings, resources, old.law)

    def _own_notes(self) -> list[list[str]]:
        raise NotImplementedError

    @cached_property
    def _notes(self) -> Notes:
        """A plain fit's notes are about its maximum. Those on what the model misses hold here too."""
        said = [
            (*own, *self._diagnostics.in_words(n), *self._fitted.data.labels.cautions)
            for n, own in enumerate(self._own_notes())
        ]
        places = {notes: n for n, notes in enumerate(dict.fromkeys(said))}
        return Notes([list(each) for each in places], np.array([places[each] for each in said]))

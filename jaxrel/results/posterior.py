"""The result of `posterior`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import polars as pl

from ..bayes.bounds import PosteriorUncertainty, quantiles
from ..bayes.chains import mixing
from ..bayes.coordinates import Placement
from ..bayes.prior import DEFAULT, EARLIER, Prior, summarised
from ..bayes.sampling import FEWEST_EFFECTIVE, MOST_RHAT, SAMPLERS
from ..bayes.sensitivity import Sensitivity
from ..bayes.updating import placement_in
from ..errors import InputError, check_level
from ..solvers.driver import CONVERGED, MAX_STEPS, NON_FINITE, STATUS_WORDS, UNBOUNDED
from ..wording import listed, rounded, shown
from .drawn import B10, DrawnFit
from .estimates import PerGroup
from .summary import Grid

MOSTLY = 0.5  # of an answer, from which the prior's share is a caution
DIVERGENT = 0.002  # likewise, of the draws
STATUS_NOTES = {
    UNBOUNDED: "The prior is improper, and these data cannot make up for that: there is no posterior.",
    NON_FINITE: "The likelihood is zero or not a number wherever the prior allows: does the prior rule the data out?",
}
NO_FAILURES = "Nothing has failed, so the data say only how short life is not. How long it is, the prior alone says."
HELD = "The change points are held where a fit finds them, so the bounds leave out their errors."
OWN_ORDER = "The prior names the hidden states, so they keep its order, and not the shortest life first."


class Posterior(DrawnFit):
    """What is believed of the parameters, given a prior and the data. It answers all that a `Fit` does: an estimate is
    then a posterior median, `stderr` a posterior standard deviation, and bounds are credible intervals.

    Draws that have not mixed have the `status` "not_mixed", and give no answers.
    """

    _uncertainty: ClassVar[type[PosteriorUncertainty]] = PosteriorUncertainty
    _method: ClassVar[str] = "under a prior, and its estimates are posterior medians"
    _noun: ClassVar[str] = "posterior"
    _intervals: ClassVar[str] = "credible"
    _status_words: ClassVar[tuple[str, ...]] = tuple(w.replace("max_steps", "not_mixed") for w in STATUS_WORDS)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._fitted)

    # ---- the sampler

    @property
    def sampler(self) -> PerGroup | str:
        """How the draws were made: by "importance" sampling, or by the No-U-Turn sampler, "nuts"."""
        return self._shaped_words(np.array(SAMPLERS)[self._fitted.arrays["sampler"]])

    @property
    def _chains(self) -> int:
        return int(self._fitted.arrays["chains"][0])

    @cached_property
    def _rhat(self) -> np.ndarray:
        """Importance sampling has independent runs in place of chains."""
        found = self._fitted.arrays["rhat"].copy()
        if np.any(lacking := self._fitted.arrays["sampler"] == SAMPLERS.index("importance")):
            found[lacking] = mixing(self._errors.draws[lacking], self._chains)[0]
        return found

    @property
    def rhat(self) -> dict[str, np.ndarray]:
        """By parameter, the rank-normalised split R-hat. Up to 1.01, the chains agree."""
        return self._named(self._rhat.copy())

    @property
    def ess(self) -> dict[str, np.ndarray]:
        """By parameter, how many independent draws these are worth."""
        return self._named(self._fitted.arrays["ess"].copy())

    @property
    def divergences(self) -> PerGroup:
        """The number of draws on the way to which the sampler's path diverged."""
        return self._shaped(self._fitted.arrays["divergent"].sum(axis=1))

    def to_arviz(self) -> Any:
        """Returns the draws, by chain, as ArviZ holds them. That package must be installed."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ; install it with pip install arviz") from None

        def by_chain(draws: np.ndarray) -> np.ndarray:
            found = np.moveaxis(draws.reshape(len(self), self._chains, -1, *draws.shape[2:]), 0, 2)
            return found[:, :, 0] if self.by is None else found

        named = self._space.unflatten(self._errors.draws)
        tables: dict = {
            "posterior": {s.name: by_chain(named[s.name]) for s in self._space.slots if any(s.free) or s.derived},
            "sample_stats": {"diverging": by_chain(self._fitted.arrays["divergent"])},
        }
        axes: dict = (
            {}
            if self.by is None
            else {
                "coords": {"group": self.groups},
                "dims": {name: ["group"] for table in tables.values() for name in table},
            }
        )
        return (
            arviz.from_dict(**tables, **axes) if arviz.__version__.startswith("0.") else arviz.from_dict(tables, **axes)
        )

    def _on_the_run(self, group: int) -> str:
        arrays, count = self._fitted.arrays, self._errors.draws.shape[1]
        weighed = SAMPLERS[arrays["sampler"][group]] == "importance"
        rhat = (self if self.by is None else self._one(group))._rhat[0]
        said = f"{count:,} draws, by {'importance sampling' if weighed else 'NUTS'} in {self._chains} "
        said += (
            f"{'runs' if weighed else 'chains'}: R-hat is at most {np.fmax.reduce(rhat):.3f}, and the effective size"
        )
        said += f" at least {np.fmin.reduce(arrays['ess'][group]):,.0f}"
        return said + ("." if weighed else f"; {arrays['divergent'][group].sum():,} diverged.")

    # ---- the prior

    @property
    def _informed(self) -> np.ndarray:
        return self._fitted.converged & (self._fitted.arrays["failures"] > 0)

    def priors(self, level: float = 0.95) -> pl.DataFrame:
        """The prior beside the posterior.

        Args:
            level: Of the intervals of both.

        Returns:
            A row for each group and each `name` that has a prior, stated or by default: its `law` and `source`; the
            prior's median and bounds, and the posterior's; the `prior_share`; and whether the data `conflict` with it.
        """
        check_level(level)
        own, shares, terms = self._sensitivity, [0.5, (1 - level) / 2, (1 + level) / 2], self._fitted.law.terms
        good, before = self._fitted.converged, own.prior_positions(shares)
        after = np.where(good[:, None, None], quantiles(np.moveaxis(own.positions, 1, -1), shares), np.nan)
        frames = []
        for n, term in enumerate(terms):
            columns: dict = {"group": self._group_column(), "name": term.name, "law": term.words, "source": term.source}
            for names, positions in (
                ("prior_median prior_lower prior_upper", before[..., n]),
                ("estimate lower upper", after[:, n]),
            ):
                values = term.link.value(positions) * (np.nan if term.improper and "prior" in names else 1)
                columns |= dict(zip(names.split(), (values[:, 0], *np.sort(values[:, 1:]).T), strict=True))
            columns["prior_share"] = np.where(self._informed, own.share(own.positions[..., n]), np.nan)
            frames.append(
                pl.DataFrame(columns | {"conflict": own.conflicts[:, n] & good, "order": np.arange(len(self))})
            )
        return pl.concat(frames).sort("order", maintain_order=True).drop("order")

    def prior_share(self, of: str = B10) -> PerGroup:
        """How much of an answer is the prior's: the share of the way that it would follow, if the prior were moved.

        Args:
            of: One of `labels`, or a measure of life such as "reliability(5000)".

        Returns:
            From 0, where the data decide, to 1, where they have no say. Without failures it is NaN: the data then only
            cut off one end of the prior.
        """
        found = self._sensitivity.share(self._draws_of(of)[:, self._sensitivity.thinned])
        return self._shaped(np.where(self._informed, found, np.nan))

    def _own_prior(self) -> tuple[Prior, Placement]:
        return self._fitted.law, placement_in(self._fitted.arrays)

    def _next_prior(self) -> tuple[Prior, Placement]:
        prior, placed = self._own_prior()
        terms = tuple(term._replace(words="as it was left", source=EARLIER, improper=()) for term in prior.terms)
        return prior._replace(terms=terms), summarised(placed, self._sensitivity.table_scores)

    def _unseen(self) -> Placement:
        placed, size = self._sensitivity.placed, self._space.size
        typical = Placement(*(np.median(each, axis=0, keepdims=True) for each in placed))
        return typical._replace(factor=np.eye(size)[None], warp=np.tile([[0.0], [1.0], [0.0]], (1, 1, size)))

    # ---- in words

    def _further_tables(self, level: float) -> dict[str, pl.DataFrame]:
        runs = {"group": self._group_column(), "sampler": np.atleast_1d(self.sampler)}
        runs |= {"rhat": np.fmax.reduce(self._rhat, axis=1), "ess": np.fmin.reduce(self._fitted.arrays["ess"], axis=1)}
        runs |= {"divergences": np.atleast_1d(self.divergences)}
        return {"priors": self.priors(level), "sampling": pl.DataFrame(runs)} | super()._further_tables(level)

    def _further_grids(self, level: float) -> list[Grid]:
        title = f"The prior beside the posterior, as medians with {level * 100:g}% intervals"
        if self.by is not None:
            laws = [[term.name, term.words, term.source] for term in self._fitted.law.terms]
            return [
                Grid("The prior of each group", ["on", "law", "source"], laws),
                *filter(None, [self._ranking_grid(level)]),
            ]

        def span(*found: float) -> str:
            return "-" if np.isnan(found[0]) else "{} ({} to {})".format(*(shown(float(f"{v:.3g}"), 3) for v in found))

        rows = [
            [name, law + " (default)" * (source == DEFAULT), span(*numbers[:3]), span(*numbers[3:]), _percent(share)]
            for _, name, law, source, *numbers, share, _ in self.priors(level).rows()
        ]
        return [Grid(title, ["on", "law", "prior", "posterior", "prior's share"], rows)]

    def _further_findings(self, level: float) -> Iterator[str]:
        if self.by is not None:
            good, arrays = self._fitted.converged, self._fitted.arrays
            if good.any():
                yield (
                    f"Each group has {self._errors.draws.shape[1]:,} draws; {np.sum(arrays['sampler'] > 0):,} needed "
                    "NUTS. Among those that converged, the least effective size is "
                    f"{np.nanmin(arrays['ess'][good]):,.0f}."
                )
        elif self.status == "converged":
            if self.failures:
                name, share = self._headline_quantity, float(self.prior_share(self._headline_quantity))
                amount = "Under 1%" if share < 0.01 else f"About {share:.0%}"
                yield f"{amount} of {name.replace(B10, 'the B10 life')} is the prior's."
            own, terms = self._sensitivity, self._fitted.law.terms
            shares = [own.share(own.positions[..., n])[0] for n in range(len(terms))]
            mostly = [term.name for term, share in zip(terms, shares, strict=True) if share > MOSTLY]
            if stated := [term.name for term in terms if term.source != DEFAULT and term.name in mostly]:
                yield f"What is said of {listed(stated)} is mostly the prior's, and not a finding of these data."
            yield self._on_the_run(0)

    def _own_notes(self) -> list[list[str]]:
        fitted, prior, good = self._fitted, self._fitted.law, self._fitted.converged
        common = [HELD] * any(slot.searched for slot in self._space.slots) + [OWN_ORDER] * (not prior.chart.ordered)
        own, said = self._sensitivity, []
        shares = np.column_stack([own.share(own.positions[..., n]) for n in range(len(prior.terms))])
        before, after = own.prior_positions([0.5, 0.025, 0.975]), np.median(own.positions, axis=1)
        for group, status in enumerate(fitted.arrays["status"]):
            notes = [STATUS_NOTES[status]] if status in STATUS_NOTES else []
            if status == MAX_STEPS:
                notes.append(
                    f"The draws have not mixed, so they give no answers. {self._on_the_run(group)} They need an R-hat "
                    f"of at most {MOST_RHAT}, {FEWEST_EFFECTIVE} effective draws, and next to no divergence. Try more "
                    "draws, a firmer prior, or a simpler model."
                )
            for n in np.flatnonzero(own.conflicts[group] & good[group]):
                term = prior.terms[n]
                _, *ends = rounded(term.link.value(before[group, :, n]))
                low, high = ends[:: 1 if np.diff(term.link.value(before[group, 1:, n]))[0] > 0 else -1]
                notes.append(
                    f"The data conflict with the {'default ' * (term.source == DEFAULT)}prior on {term.name}, which "
                    f"was {low} to {high}: they pull it to {shown(float(term.link.value(after[group, n])), 3)}, and "
                    "would go further. One of the two is wrong, and an answer between them may be right for neither."
                )
            vague = [
                t.name
                for t, share in zip(prior.terms, shares[group], strict=True)
                if t.source == DEFAULT and share > MOSTLY
            ]
            if status == CONVERGED and (share := fitted.arrays["divergent"][group].mean()) > DIVERGENT:
                notes.append(
                    f"The chains agree, but {share:.1%} of their paths diverged, so the far tails may be missed."
                )
            if status == CONVERGED and not fitted.arrays["failures"][group]:
                notes.append(NO_FAILURES)
            if status == CONVERGED and vague:
                notes.append(
                    f"The data say little of {listed(vague)}, so that rests mostly on the default prior. State what "
                    "you know of it."
                )
            said.append(notes + common)
        return said

    def __repr__(self) -> str:
        return super().__repr__().replace("Fit", "Posterior", 1)


def _percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:.0%}"

"""Fitting the candidates that the models propose, and preferring the simpler unless the evidence is clear."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from ..data import Data, Lifetimes, failures_in, without_causes
from ..errors import InputError
from ..models.base.model import Model
from ..models.base.narration import Proposal, TooSlow
from ..results.fit import fit
from ..results.result import Fit
from ..results.saving.catalogue import built_in
from ..runtime.jobs import Job, Progress, Resources, cores, run_jobs

T = TypeVar("T")
PRICE = 6.0  # of a parameter, in twice the log-likelihood: chance reaches it 1.4% of the time
FAILURES_EACH = 5  # that a model of more than two parameters needs for each
TOO_SLOW = "it would take many minutes on a table of this size"
PerGroup = Float[np.ndarray, "groups"]


class Trial(NamedTuple):
    """A candidate and its fit, or why it has none. Likelihoods are of the same observations for all."""

    proposal: Proposal
    fit: Fit | None
    note: str = ""
    causes: tuple[PerGroup | float, int] = (0.0, 0)  # the log-likelihood and parameters of causes at fixed shares
    outdated: bool = False  # whether it lacks columns that were found to matter

    @property
    def model(self) -> Model:
        return cast(Model, self.proposal.model)

    @property
    def uses_causes(self) -> bool:
        return self.fit is not None and self.fit.data.cause is not None

    @property
    def coefficients(self) -> int:
        return 0 if self.fit is None else len(self.fit._description.covariates or ())

    @property
    def score(self) -> float:
        """Of a fit without groups."""
        return float(self.measures(1)[2][0])

    def measures(self, groups: int, strict: bool = True) -> tuple[PerGroup, PerGroup, PerGroup]:
        """The log-likelihood, the parameters, and the score: lower is better, and infinite is out of the running.

        Unless `strict`, any fit with a maximum has a score.
        """
        if self.fit is None:
            return np.full(groups, np.nan), np.full(groups, np.nan), np.full(groups, np.inf)
        fitted, own = self.fit._fitted, np.atleast_1d(self.fit.df)
        loglik, df, failures = fitted.arrays["loglik"] + self.causes[0], own + self.causes[1], fitted.arrays["failures"]
        enough = ((own - self.coefficients <= 2) | (failures >= FAILURES_EACH * own)) & (
            failures >= self.proposal.fewest
        )
        sound = fitted.converged & ((enough & (not self.outdated)) | (not strict))
        sound &= ~(self.model.maxima().leaves_out & np.isnan(fitted.values).any(axis=1))
        score = df * np.maximum(PRICE, np.log(np.maximum(failures, 1))) - 2 * loglik + self.proposal.handicap
        return loglik, 1.0 * df, np.where(sound, score, np.inf)


def proposals(data: Data, extra: Sequence[Model | type[Model]]) -> list[Proposal]:
    """The candidates for these data: those that the built-in models propose, and then the user's."""
    found: list[Proposal] = []
    for kind in built_in():
        if not issubclass(kind, Model) or kind is Model or "proposals" not in vars(kind):
            continue
        if kind.reads is type(data) or isinstance(kind.reads, property):
            found += kind.proposals(data)
    for own in extra:
        if not (isinstance(own, Model) or (isinstance(own, type) and issubclass(own, Model))):
            raise InputError(f"extra takes models such as jaxrel.Gamma(), not {own!r}")
        if isinstance(own, type) and own.reads is type(data) and (offered := list(own.proposals(data))):
            found += offered
        elif isinstance(data, (model := own() if isinstance(own, type) else own).reads):
            found.append(Proposal(model, model.describe().title, model.name))
    return found


def trial_of(proposal: Proposal, data: Data, options: dict) -> Trial:
    model = cast(Model, proposal.model)
    if isinstance(proposal, TooSlow):
        return Trial(proposal, None, TOO_SLOW)
    if data.cause is not None and not model.failure_modes().ranks_with_causes:
        ignored = " --cause none" * model.describe().reads_causes
        flags = proposal.flags + ignored * (ignored not in proposal.flags)
        data, proposal = without_causes(data), proposal._replace(flags=flags)
    try:
        met = model.meet(data)[0]
        size = met.space().size
        if size - len(met.describe().covariates or ()) > 3 and failures_in(data) < FAILURES_EACH * (size - 1):
            return Trial(proposal, None, "too few failures")
        return Trial(proposal, fit(model, data, **options))
    except Exception as error:  # a user's own model can fail in any way
        if not isinstance(error, InputError) and type(model).__module__.startswith("jaxrel."):
            raise
        return Trial(proposal, None, str(error) if isinstance(error, InputError) else repr(error))


def on_equal_terms(trials: list[Trial]) -> list[Trial]:
    """Where one candidate describes the recorded causes, the others take them to fall by chance."""
    modal = next((each.fit for each in trials if each.uses_causes), None)
    if modal is None:
        return trials
    groups = [cast(Lifetimes, modal._fitted.data_of(np.array([g]), labelled=False)) for g in range(len(modal))]
    logliks, dfs = zip(*map(modal._fitted.model.failure_modes().causes_by_chance, groups), strict=True)
    return [each if each.uses_causes else each._replace(causes=(np.array(logliks), dfs[0])) for each in trials]


def side_by_side(works: Sequence[Callable[[], T]], data: Data, options: dict, progress: Progress | None) -> list[T]:
    """Two or more at a time, because most of the wait for a small file is compiling, which uses one core."""
    small = data.rows < 20_000 or (isinstance(data, Lifetimes) and data.terms is not None)
    workers = min(options.get("workers") or cores(), 4) if small else 1
    jobs = [Job("", 1, cast(Callable, each), tuple) for each in works]
    return [cast(T, each) for _, each in run_jobs(jobs, Resources(workers, progress=progress))]


def run_trials(data: Data, offered: Iterable[Proposal], progress: Progress | None, options: dict) -> list[Trial]:
    works = [partial(trial_of, each, data, options) for each in offered]
    return on_equal_terms(side_by_side(works, data, options, progress))

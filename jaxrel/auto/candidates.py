"""Fitting the candidates that the models propose, and preferring the simpler unless the evidence is clear."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ..data import Data, Events, Lifetimes, failures_in, without_causes
from ..errors import InputError
from ..models.base.model import Model
from ..models.base.narration import Proposal
from ..models.wrappers.frailty import Frailty
from ..results.fit import fit
from ..results.result import Fit
from ..results.saving.catalogue import built_in
from ..runtime.devices import carried
from ..runtime.jobs import Progress, cores

PRICE = 6.0  # of a parameter, in twice the log-likelihood: chance reaches it 1.4% of the time
FAILURES_EACH = 5  # that a model of more than two parameters needs for each
LONGEST_INTEGRATED, MOST_INTEGRATED = 200, 20_000  # rows in a unit and in all, past which frailty takes minutes
PerGroup = Float[np.ndarray, "groups"]


class Trial(NamedTuple):
    """A candidate and its fit, or why it has none. Likelihoods are of the same observations for all."""

    proposal: Proposal
    fit: Fit | None
    note: str = ""
    causes: tuple[PerGroup | float, int] = (0.0, 0)  # the log-likelihood and parameters of causes at fixed shares

    @property
    def model(self) -> Model:
        return cast(Model, self.proposal.model)

    @property
    def uses_causes(self) -> bool:
        return self.fit is not None and self.fit.data.cause is not None

    def measures(self, groups: int) -> tuple[PerGroup, PerGroup, PerGroup]:
        """The log-likelihood, the parameters, and the score: lower is better, and infinite is out of the running."""
        if self.fit is None:
            return np.full(groups, np.nan), np.full(groups, np.nan), np.full(groups, np.inf)
        fitted, own = self.fit._fitted, np.atleast_1d(self.fit.df)
        loglik, df, failures = fitted.arrays["loglik"] + self.causes[0], own + self.causes[1], fitted.arrays["failures"]
        sound = fitted.converged & ((own <= 2) | (failures >= FAILURES_EACH * own))
        sound &= failures >= self.proposal.fewest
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


def _trial(proposal: Proposal, data: Data, options: dict) -> Trial:
    model = cast(Model, proposal.model)
    if data.cause is not None and not model.failure_modes().ranks_with_causes:
        ignored = " --cause none" * model.describe().reads_causes
        data, proposal = without_causes(data), proposal._replace(flags=proposal.flags + ignored)
    try:
        if (size := model.meet(data)[0].space().size) > 3 and failures_in(data) < FAILURES_EACH * (size - 1):
            return Trial(proposal, None, "too few failures")
        return Trial(proposal, fit(model, data, **options))
    except Exception as error:  # a user's own model can fail in any way
        if not isinstance(error, InputError) and type(model).__module__.startswith("jaxrel."):
            raise
        return Trial(proposal, None, str(error) if isinstance(error, InputError) else repr(error))


def _on_equal_terms(trials: list[Trial]) -> list[Trial]:
    """Where one candidate describes the recorded causes, the others take them to fall by chance."""
    modal = next((each.fit for each in trials if each.uses_causes), None)
    if modal is None:
        return trials
    groups = [cast(Lifetimes, modal._fitted.data_of(np.array([g]), labelled=False)) for g in range(len(modal))]
    logliks, dfs = zip(*map(modal._fitted.model.failure_modes().causes_by_chance, groups), strict=True)
    return [each if each.uses_causes else each._replace(causes=(np.array(logliks), dfs[0])) for each in trials]


def _best(trials: list[Trial]) -> Trial:
    return min(trials, key=lambda each: each.measures(1)[2][0])


def _with_frailty(best: Trial, data: Data, options: dict) -> list[Trial]:
    """The best candidate with frailty added, if it leaves differences between units unexplained.

    Every step is slow, so there are only two starts: the usual first one, and that candidate's estimates.
    """
    _, title, flags, topics, handicap, _ = best.proposal
    tried = set(topics) <= {"wear"}  # a constant rate and a power law are proposed with frailty anyway
    large = isinstance(data, Events) and (data.longest > LONGEST_INTEGRATED or data.rows > MOST_INTEGRATED)
    if best.fit is None or best.fit.status != "converged" or tried or large:
        return []
    if not (best.model.unit_heterogeneity().takes_frailty and best.fit._diagnostics.unlike[0]):
        return []
    title, flags = f"{title}, in units that differ", f"{flags} --frailty"
    wider = Proposal(Frailty(best.model), title, flags, (*topics, "units"), handicap)
    known = {name: np.nan_to_num(value, nan=0.5) for name, value in best.fit.params.items()}
    start = Frailty(best.model, 0.3).with_values(known)
    once = options | {"starts": 1, "max_steps": 40}
    return [_best([_trial(wider, without_causes(data), once | {"start": each}) for each in (None, start)])]


def run_trials(
    data: Data, extra: Sequence[Model | type[Model]], progress: Progress | None, options: dict
) -> list[Trial]:
    """Two or more at a time, because most of the wait for a small file is compiling, which uses one core."""
    wanted = proposals(data, extra)
    with ThreadPoolExecutor(min(options.get("workers") or cores(), 4) if data.rows < 20_000 else 1) as pool:
        futures = [pool.submit(carried(_trial), each, data, options) for each in wanted]
        try:
            for done, future in enumerate(as_completed(futures)):
                future.result()
                if progress is not None:
                    progress(done + 1, len(wanted))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    trials = _on_equal_terms([each.result() for each in futures])
    if options.get("by") is None:
        trials += _with_frailty(_best(trials), data, options)
    return trials

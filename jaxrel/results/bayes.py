"""`posterior`: validate, group, and turn whatever was given as a prior into one."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..bayes.coordinates import Placement
from ..bayes.prior import Prior
from ..bayes.roles import labels_of
from ..bayes.sampling import Sampling
from ..bayes.updating import update
from ..data import Data
from ..data.cuts import Failures
from ..data.table import with_labels
from ..errors import InputError
from ..fitting.problem import Problem, Settings
from ..inference.fitted import Fitted
from ..models.base.model import Model
from ..runtime.jobs import Progress, Resources
from .drawn import DrawnFit
from .fit import check_host_call, met_and_grouped
from .pooled import PooledFit
from .posterior import Posterior
from .summary import first_names

COUNTED_TWICE = (
    "Most of the failures behind the prior are in these data too, at the same ages. If so they count twice, and the "
    "bounds are too narrow: give only what is new, or give all the data with the original prior."
)
A_NEW_GROUP = (
    "The prior is a pooled fit, so these data are taken to be of a new group of that fleet. If they are of groups "
    "that it has, give by= (--by)."
)


def _check_same_model(model: Model, earlier: Model) -> None:
    def facts(each: Model) -> tuple:
        given = Problem.of(each).given(each)[~each.space().estimated].tolist()
        return each.describe().title, each.meanings(), [slot.free for slot in each.slots()], labels_of(each), given

    if facts(model) != facts(earlier):
        raise InputError(f"the prior is a posterior of {earlier}, so it cannot be one for {model}")


def _failures_by_age(data: Data) -> tuple[np.ndarray, np.ndarray]:
    _, ages, counts = Failures.of(data)[:3]
    distinct, places = np.unique(ages, return_inverse=True)
    return distinct, np.bincount(places, counts, len(distinct))


def _repeats(old: Data, new: Data) -> bool:
    """Whether most old failures come again, at ages too distinct, or in counts too alike, for that to be chance."""
    (before, then), (now, since) = (_failures_by_age(each) for each in (old, new))
    ages = np.union1d(before, now)
    if len(before) < 3:
        return False
    steps = np.ptp(ages) / np.diff(ages).min()  # the ages that a record of this precision could show
    _, there, here = np.intersect1d(before, now, return_indices=True)
    alike = np.sum(then[there] == since[here]) >= 0.9 * len(before) and then.max() > 1
    return bool(alike or (len(there) >= 0.9 * len(before) and len(now) < steps / 3))


def _from_earlier(earlier: DrawnFit, names: np.ndarray | None, by: str | None) -> tuple[Prior, Placement]:
    """A group that the earlier result lacks, or has no answer for, gets the prior that a new one would have had."""
    if not earlier._fitted.converged.any():
        raise InputError("the earlier result has no estimate, so it cannot be a prior")
    if earlier.by is not None and by is None:
        raise InputError(f"the prior is by {earlier.by}; give by= (--by) too, or choose one group with prior[name]")
    prior, placed = earlier._next_prior()
    if earlier.by is None or names is None:
        return prior, placed.take(np.zeros(1 if names is None else len(names), int))
    known = {name: n for name, n in earlier._positions.items() if earlier._fitted.converged[n]}
    both = jax.tree.map(lambda *each: np.concatenate(each), placed, earlier._unseen())
    return prior, both.take(np.array([known.get(name, -1) for name in names.tolist()]))


def posterior(
    model: Model,
    data: Data,
    prior: Mapping[str, Any] | Any = None,
    by: str | None = None,
    *,
    covariates: str | Sequence[str] | None = None,
    effect: str = "time",
    draws: int = 4000,
    chains: int = 4,
    method: str = "auto",
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """What to believe of the parameters that `model` leaves out, given a prior and the data.

    Args:
        model: What is given is held.
        data: `Events` or `Lifetimes`.
        prior: Laws by name. A name is a parameter, a label such as "rate[0]", or one of "b_life(10)",
            "reliability(5000)", "cumulative_hazard(5000)" and "mean_life". A law is `between(low, high)`, a frozen
            SciPy distribution, or anything with `log_prob`. What is not named gets a weak default. In place of all
            that: an earlier posterior, a pooled fit or one of its groups, or a `PowerLawPrior`.
        by: "unit" or a column, for a posterior of each group.
        covariates: As for `fit`.
        effect: As for `fit`.
        draws: In all, for each group.
        chains: Among which they are shared.
        method: "importance", "nuts", or "auto" for the first wherever it holds.
        seed: Of the draws.
        workers: Threads; all cores by default.
        progress: Called with the draws made, and their total.

    Returns:
        The posterior, which answers as a fit does.
    """
    check_host_call("posterior", model)
    sampling, resources = Sampling(draws, chains, method, seed), Resources(workers, progress=progress)
    model, met, groups, names = met_and_grouped(model, data, by, covariates, effect)
    model, stated = model.maxima().finite(), {} if prior is None else prior
    if isinstance(prior, PooledFit) and prior.by is not None and by is None:
        warnings.warn(A_NEW_GROUP, stacklevel=2)
        prior = prior.new_group()
    if isinstance(prior, DrawnFit):
        _check_same_model(model, prior._fitted.model)
        if (was := prior._fitted.data.labels.age_unit) and met.labels.age_unit not in (None, was):
            raise InputError(
                f"the prior has ages in {was}, but the data in {met.labels.age_unit}; give time_unit= (--time-unit)"
            )
        # Its parameters hold at the covariates on which the earlier model was centred.
        model, met, groups, names = met_and_grouped(prior._fitted.model, data, by, None, "time")
        stated = _from_earlier(prior, names, by)
        if _repeats(prior._fitted.data, met):
            warnings.warn(COUNTED_TWICE, stacklevel=2)
            met = with_labels(met, cautions=(*met.labels.cautions, COUNTED_TWICE))
    elif hasattr(prior, "_by_name"):
        stated = prior._by_name()
    elif not isinstance(stated, Mapping):
        raise InputError(
            "prior must be laws by name, as in {'shape': jaxrel.between(1.5, 4)}, or an earlier posterior; got "
            f"{type(prior).__name__}"
        )
    model, whole, arrays = update(model, met, groups, stated, sampling, resources)
    found = Posterior(Fitted(model, met, groups, names, arrays, Settings(seed=seed), resources.lasting(), whole), by)
    if np.any(unmixed := np.atleast_1d(found.status) == "not_mixed"):
        whose = "" if names is None else f" of {first_names(names[unmixed].tolist())}"
        warnings.warn(f"The draws{whose} have not mixed, so they give no answers; see the notes.", stacklevel=2)
    return found

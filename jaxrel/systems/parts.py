"""What may stand for a part, and the laws that its fit's errors allow."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data import Events
from ..errors import InputError
from ..forecasting.draws import draws_of
from ..laws.distribution import Distribution
from ..laws.phase_type import PhaseType
from ..models.base.model import Model
from ..models.base.precision import precise
from ..results.loading import load
from ..results.result import Fit

DRAWS = 1000


class Part(NamedTuple):
    law: Any
    fit: Fit | None = None
    covariates: Mapping = {}

    @property
    def time_unit(self) -> str | None:
        return None if self.fit is None else self.fit._fitted.data.labels.age_unit

    @property
    def oldest(self) -> float:
        """The greatest age in its fit's data. A pooled fit's new group has the whole fleet's."""
        return 0.0 if self.fit is None else float(self.fit._fitted.data.unit_ends().max())


@precise
def _lives(models: Model, setting: Array) -> Any:
    return jax.vmap(lambda model: model.completed().life_in(setting) if len(setting) else model.completed().life())(
        models
    )


def _laws_at(fit: Fit, covariates: Mapping, values: Float[np.ndarray, "draws entries"]) -> Any:
    model = fit._fitted.model
    if not covariates and isinstance(model, Distribution):
        return model.with_values(fit._space.unflatten(values))
    return _lives(
        model.with_values(fit._space.unflatten(values)), model.setting(covariates, ()) if covariates else np.zeros(0)
    )


def part_of(name: str, given: Any, opened: dict[str, Fit]) -> Part:
    """A file that is named twice is `opened` once, so that its parts share their errors."""
    pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)
    given, covariates = given if pair else (given, {})
    if isinstance(given, str | os.PathLike):
        given = opened.get(path := os.path.realpath(given)) or opened.setdefault(path, load(given))
    try:
        if isinstance(given, Fit):
            if given.by is not None or given.status != "converged":
                why = (
                    "it is by group; choose one with fits[name]"
                    if given.by
                    else f"its fit is {given.status}; see posterior"
                )
                raise InputError(why)
            return Part(
                jax.tree.map(lambda leaf: leaf[0], _laws_at(given, covariates, given._fitted.values)), given, covariates
            )
        if isinstance(given, Model):
            given.require_filled()
            model: Any = given
            given = model.life_in(model.setting(covariates, ())) if covariates else model.life()
        if not isinstance(given, Distribution):
            return Part(PhaseType.approximate(cast(Any, given)))
        if any(map(np.ndim, jax.tree.leaves(given))) and given.batch_shape():
            raise InputError("it must be one law, and not an array of them")
        return Part(given)
    except InputError as error:
        raise InputError(f"part {name!r}: {error}") from None


def drawn_laws(parts: Mapping[str, Part], seed: int) -> dict[str, Any]:
    """Each with a leading axis of draws. Parts that share a fit share its draws, and other fits' are independent."""
    generator, values, found = np.random.default_rng(seed), {}, {}
    for name, (law, fit, covariates) in parts.items():
        if fit is None:
            found[name] = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (DRAWS, *np.shape(leaf))), law)
            continue
        if id(fit) not in values:
            draws = draws_of(fit._errors, "auto", DRAWS, seed)
            if not len(draws.values):
                raise InputError(f"part {name!r} has too few failures for bounds; give it a prior, with posterior")
            values[id(fit)] = np.resize(generator.permutation(draws.values), (DRAWS, draws.values.shape[1]))
        found[name] = _laws_at(fit, covariates, values[id(fit)])
    return found


def remarks(name: str, part: Part) -> list[str]:
    law, fit, covariates = part
    if isinstance(law, PhaseType):
        return [
            f"{name} is a phase-type law, off by up to {law.error:.2g}: its small chances of failure are not exact."
        ] * bool(law.error)
    if fit is None:
        return []
    said = [f"{name} is a repairable unit, taken to its first failure from new, without PM."] * isinstance(
        fit._fitted.data, Events
    )
    return said + [f"{name} has its data's average covariates."] * (
        fit._description.covariates is not None and not covariates
    )

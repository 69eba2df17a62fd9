"""Parts that carry several modes of failure, the first of which to strike ends them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Numbers
from ...data import Data, Lifetimes
from ...data.lifetimes import LifeRows
from ...data.table import Layout, evolve, is_traced, library_of, refuse
from ...errors import InputError, check_choice, check_count, check_limit
from ...laws.distribution import Result
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...laws.lives import Lives, tally_lives, watch
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import ClosedForm
from ..base.forecasting import Forecasting
from ..base.heterogeneity import Heterogeneity
from ..base.maxima import Maxima
from ..base.modes import FailureModes
from ..base.narration import Description, Proposal
from ..base.parameters import Argument
from ..base.plans import LifePlan
from ..base.sample import Age, Tally, location_and_spread, time_sums
from . import masking
from .composite import Composite, kept_modes, listed_count, one_of
from .mode_capabilities import Causes, CompetingMaxima, FirstFailure, ModeFactors
from .recorded_modes import FEWEST, RecordedModes
from .series import Series


class CompetingModes(Composite):
    """R(t) = Π R_j(t), with a law for each mode. A failure's cause may be one mode, a set of candidates such as
    "seal|bearing", or blank.

    Args:
        lifetime: A law whose parameters are arrays over the modes, in alphabetical order; Weibull by default. Or, where
            families differ, a law for each mode by name.
        causes: The modes' names or their number; by default as the data show, and 2 if they record none.
    """

    name: ClassVar[str] = "competing-modes"
    usual_forms: ClassVar[tuple[str, ...]] = ()

    lifetime: Law | tuple[Law, ...]
    causes: int | None = eqx.field(static=True, default=None)
    # The rest are settled when the model meets data.
    names: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    sets: masking.Sets = eqx.field(static=True, default=(), repr=False)
    hidden: bool = eqx.field(static=True, default=False, repr=False)  # no failure has a cause
    inspected: bool = eqx.field(static=True, default=True, repr=False)  # failures may lie in intervals

    def __init__(
        self, lifetime: Law | Mapping[str, Law] | None = None, causes: int | Sequence[str] | None = None
    ) -> None:
        self.sets, self.hidden, self.inspected = (), False, True
        if isinstance(lifetime, Mapping):
            if causes is not None:
                raise InputError("laws by name say what the causes are; leave out causes")
            laws = {str(name): law for name, law in lifetime.items()}
            self.names = masking.alphabetical(list(laws))
            self.lifetime = tuple(laws[name] for name in self.names)
        else:
            self.lifetime = Weibull() if lifetime is None else lifetime
            self.names = tuple(map(str, causes)) if isinstance(causes, list | tuple) else ()
        for law in self.lifetime if isinstance(self.lifetime, tuple) else [self.lifetime]:
            check_law(law)
        count = len(self.names) if self.names or isinstance(self.lifetime, tuple) else causes
        self.causes = listed_count(self.lifetime) if count is None else count  # type: ignore[arg-type, assignment]
        if self.causes is not None:
            check_count("causes", self.causes)
            check_limit("causes", self.causes)

    # ---- parameters

    def _own(self) -> dict[str, Domain]:
        return dict.fromkeys(self.names, Domain.POSITIVE) if isinstance(self.lifetime, tuple) else super()._own()

    def _field(self, name: str) -> Any:
        return self.lifetime[self.names.index(name)] if isinstance(self.lifetime, tuple) else self.lifetime

    def _with_fields(self, fields: Mapping[str, Argument]) -> Self:
        return evolve(self, lifetime=tuple(fields.values()) if isinstance(self.lifetime, tuple) else fields["lifetime"])

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        return () if isinstance(self.lifetime, tuple) else None if self.causes is None else (self.causes,)

    def arguments(self) -> dict[str, Argument]:
        if isinstance(self.lifetime, tuple):
            return {"lifetime": dict(zip(self.names, self.lifetime, strict=True))}
        return {"lifetime": self.lifetime, "causes": self.names or self.causes}

    def _names(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(self.causes or 0)))

    def mode(self, name: str | int) -> Law:
        """The law of one mode, as if there were no other.

        Args:
            name: Its name.

        Returns:
            The law.
        """
        check_choice("the mode", str(name), self._names())
        return self._laws()[self._names().index(str(name))]

    def _laws(self) -> list[Law]:
        if isinstance(self.lifetime, tuple):
            return list(self.lifetime)
        return [one_of(self.lifetime, n) for n in range(self.causes or 1)]

    def _by_mode(self, space: Space, each: Sequence[Values]) -> Values:
        """From values for each mode's law to the model's."""
        if not isinstance(self.lifetime, tuple):
            return space.lift("lifetime", jax.tree.map(lambda *leaves: jnp.stack(leaves), *each))
        return {key: v for name, own in zip(self.names, each, strict=True) for key, v in space.lift(name, own).items()}

    def _of_parts(self, space: Space, method: str, *arguments: object) -> Array:
        """For each mode, what its law's `method` says of its part of the `space`."""
        found = [getattr(self._field(name), method)(*arguments, space.part(name)) for name in self._own()]
        return jnp.broadcast_to(jnp.hstack(found), self.causes or 1)

    def meet(self, data: Data) -> tuple[Self, Data]:
        model, data = super().meet(data)
        assert isinstance(data, Lifetimes)
        model = evolve(model, inspected=data.upper is not None)
        if data.cause is not None and data.labels.causes:
            names = self.names or masking.modes_in(data)
            if len(names) != (self.causes or len(names)):
                raise InputError(f"the data have the modes {', '.join(names)}, but the model has {self.causes}")
            data, sets = masking.recoded(data, names)
            model = evolve(model, names=names, causes=len(names), sets=sets)
        if data.cause is not None and is_traced(data.cause):
            if model.causes is None:
                raise InputError("under a JAX transformation the number of causes must be given: causes=")
            return evolve(model, hidden=False), data
        most = -1 if data.cause is None else int(np.max(data.cause))
        model = evolve(model, causes=model.causes or (most + 1 if most >= 0 else 2), hidden=most < 0)
        check_limit("causes", count := model.causes or 0, "Merge some, or ignore them with cause=None (--cause none).")
        if data.cause is not None:
            refuse(data.cause >= count + len(model.sets), data.place, f"the cause is none of the model's {count}")
        return model, data

    # ---- the law

    def _series(self) -> Series:
        return Series.of(self._laws())

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self._series().cumulative_hazard_at(age)

    def log_hazard(self, age: Age) -> Result:
        return self._series().log_hazard(age)

    def log_anchor(self) -> Float[Array, "..."]:
        return self._series().log_anchor()

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        super().setting(covariates, ())
        return kept_modes(self._names(), without)

    def life_in(self, setting: Float[Array, "numbers"]) -> Series:
        return self._series().only(setting[: self.causes or 1] > 0)

    def scale_hazard(self, log_factor: Amount) -> Self:
        if isinstance(self.lifetime, tuple):
            return evolve(self, lifetime=tuple(law.scale_hazard(log_factor) for law in self.lifetime))
        each = library_of(log_factor).expand_dims(log_factor, -1) + np.zeros(self.causes or 1, np.float32)
        return evolve(self, lifetime=self.lifetime.scale_hazard(each))

    def unit_heterogeneity(self) -> Heterogeneity:
        return ModeFactors(self)

    # ---- likelihood

    def prepare(self, rows: LifeRows, layout: Layout) -> Lives:
        return Lives.of(rows if self.inspected else rows._replace(upper=None))

    @property
    def integrates(self) -> bool:
        return self.inspected

    def _allowed(self, lives: Lives) -> list[Bool[Array, "*rows"]]:
        """For each mode, the failures that it may have caused."""
        if lives.cause is None:
            return [lives.failed] * (self.causes or 1)
        codes = [np.flatnonzero(each[:-1]).tolist() for each in masking.membership(self.causes or 1, self.sets).T]
        return [
            lives.failed & functools.reduce(jnp.logical_or, [lives.cause == c for c in own], lives.cause < 0)
            for own in codes
        ]

    def log_rows(self, lives: Lives) -> Float[Array, "*rows"]:
        return self._series().log_rows(lives, self._allowed(lives))

    def tally(self, block: Lives) -> Tally:
        whole, allowed = tally_lives(block, block.weight), jnp.stack(self._allowed(block))
        shared = block.weight * allowed / jnp.maximum(allowed.sum(axis=0), 1)
        own = jax.vmap(lambda failures: time_sums(block.typical, failures, failures))(shared)
        alone = allowed & (allowed.sum(axis=0) == 1)
        named = jax.vmap(lambda failed: tally_lives(block._replace(failed=failed), block.weight))(alone)
        sums = {f"own {name}": value for name, value in own.items()} | {"named": named.sums["failures"]}
        return Tally(whole.sums | sums, whole.peaks | {"own minus_dead": named.peaks["minus_dead"]})

    def _too_few(self, tally: Tally, space: Space) -> Bool[Array, "modes"]:
        free = np.hstack(
            [
                np.any(
                    [s.mask.reshape(*(self.shape_of(n) or (1,)), -1).any(axis=1) for s in space.part(n).slots], axis=0
                )
                for n in self._own()
            ]
        )
        at_one_age = (tally.peaks["alive"] <= -tally.peaks["own minus_dead"]) & self._of_parts(space, "can_sharpen")
        return free & ((tally.sums["named"] < FEWEST) | at_one_age) & (not self.hidden)

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        if not space.size:
            return jnp.array(RUNNING)
        scant = tally.sums["failures"] < space.size if self.hidden else self._too_few(tally, space).all()
        at_zero = (tally.peaks["minus_dead"] == 0) & (not all(law.memoryless for law in self._laws()))
        return jnp.where(scant, TOO_LITTLE_DATA, jnp.where(at_zero, UNBOUNDED, RUNNING))

    def _start_at(self, tally: Tally, space: Space, shifts: Array, widths: Array) -> Values:
        sums = {name: tally.sums[f"own {name}"] for name in ("failures", "time", "log", "square")}
        location, spread = location_and_spread(sums | {"exposure": tally.sums["exposure"]})
        location, spread = jnp.where(
            sums["failures"] > 0, jnp.array([location + shifts * spread, spread * widths]), 1.0
        )
        return self._by_mode(space, [law.guess(location[n], spread[n]) for n, law in enumerate(self._laws())])

    def start(self, tally: Tally, space: Space) -> Values:
        count = self.causes or 1
        widths = jnp.geomspace(1.3, 0.3, count) if self.hidden else jnp.ones(count)
        return self._start_at(tally, space, (widths - 1) / 2, widths)

    # ---- simulation

    def design(  # type: ignore[override]
        self, parts: int = 100, until: Numbers | None = None, entry: Numbers | None = None, recorded: float = 1.0
    ) -> LifePlan:
        """The arguments of `simulate`.

        Args:
            parts: How many lives.
            until: The age at which they are censored: one number, or one for each part.
            entry: The age from which they are watched, likewise.
            recorded: The share of failures whose cause is recorded. The others are blank.

        Returns:
            The plan.
        """
        if not 0 <= recorded <= 1:
            raise InputError(f"recorded must lie between 0 and 1, not {recorded!r}")
        masks = np.append(np.zeros(len(self.sets)), 1 - recorded)
        return LifePlan.of(parts, until, entry)._replace(recorded=np.full(parts, float(recorded)), masks=masks)

    def design_like(self, data: Lifetimes) -> LifePlan:
        masks = None if data.cause is None else masking.mask_chances(data, self.causes or 1, self.sets)
        return LifePlan.like(data)._replace(masks=masks)

    def draw(self, key: Array, plan: LifePlan, capacity: int) -> LifeRows:
        entry, (lives, uniforms) = (
            jnp.zeros(plan.until.shape) if plan.entry is None else jnp.asarray(plan.entry),
            jax.random.split(key),
        )
        log_factor = None if plan.factor is None else jnp.log(plan.factor)
        life, mode = jax.vmap(self.forecasting().sample_failure)(jax.random.split(lives, len(entry)), entry, log_factor)
        rows, count = watch(life, plan), self.causes or 1
        if plan.masks is None:
            return rows
        chances = jnp.asarray(masking.membership(count, self.sets)[count:].T)[mode] * plan.masks[None]
        mask = jnp.sum(jnp.cumsum(chances, axis=1) <= jax.random.uniform(uniforms, (len(entry), 1)), axis=1)
        cause = jnp.where(mask > len(self.sets), mode, jnp.where(mask == len(self.sets), -1, count + mask))
        return rows._replace(cause=jnp.where(rows.failed, cause, -1).astype(jnp.int8))

    def simulate(self, key: Array | int, *args: object, like: Data | None = None, **design: object) -> Data:
        data = super().simulate(key, *args, like=like, **design)
        return evolve(data, labels=evolve(data.labels, causes=self.names)) if self.names and like is None else data

    # ---- in words

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        assert isinstance(data, Lifetimes)
        if data.cause is not None and (len(masking.modes_in(data)) or data.cause.max() + 1) > 1:
            yield Proposal(cls(), "a Weibull life for each recorded mode", cls.name, ("wear", "causes"))
        elif data.cause is None:
            yield Proposal(cls(), "early failures, and then wear-out", cls.name, ("wear", "causes"))

    def describe(self) -> Description:
        slots, names = self.skeleton().slots(), self._names()
        if isinstance(self.lifetime, tuple):
            labels = {slot.name: f"{slot.path[-1]}[{slot.path[0]}]" for slot in slots}
        else:
            labels = {f"{slot.name}[{n}]": f"{slot.name}[{name}]" for slot in slots for n, name in enumerate(names)}
        families = list(dict.fromkeys(self._field(name).name for name in self._own()))
        paper = families[0] if len(families) == 1 else "weibull"
        return Description(
            self.name, f"{self.name} ({' and '.join(families)} lives)", labels, reads_causes=True, paper=paper
        )

    def closed_form(self) -> ClosedForm:
        return RecordedModes(self)

    def maxima(self) -> Maxima:
        return CompetingMaxima(self)

    def failure_modes(self) -> FailureModes:
        return Causes(self)

    def forecasting(self) -> Forecasting:
        return FirstFailure(self)

"""One maximisation, as pure functions of one lane's arrays. `estimate` and the scheduler both run these."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ..arrays import A
from ..data import Rows
from ..data.table import Layout, library_of
from ..errors import InputError, check_count, check_limit
from ..kernels.log_prob import interior
from ..models.base.maxima import Maxima
from ..models.base.model import Model
from ..models.base.overrides import is_as_shipped
from ..models.base.sample import Sample, Summable, Tally
from ..runtime.devices import target
from ..solvers.driver import (
    CONVERGED,
    MAX_STEPS,
    NON_FINITE,
    PASSED_ON,
    RUNNING,
    UNBOUNDED,
    Evaluation,
    Objective,
    Scalar,
    Solver,
)
from ..solvers.em import AcceleratedEM
from ..solvers.lbfgs import LimitedMemoryBFGS
from ..solvers.newton import Newton, value_gradient_hessian
from ..solvers.space import Coordinates, Space

Flat = Float[Array, "entries"]  # every parameter, fixed or free, in the order of `Space.labels`
MANY_PARAMETERS, USUAL_STARTS = 12, 24


@dataclass(frozen=True)
class Settings:
    starts: int = 1
    tol: float = 1e-8
    max_steps: int = 1500
    seed: int = 0
    method: str = "auto"
    adaptive: bool = False  # whether starts stop when they agree, and race when they do not

    def __post_init__(self) -> None:
        for name in ("starts", "max_steps", "seed"):
            check_count(name, getattr(self, name), least=0 if name == "seed" else 1)
        check_limit("starts", self.starts)
        if not 0 <= self.tol < np.inf:
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}")
        if self.method not in ("auto", "em", "newton"):
            raise InputError(f"method must be auto, em or newton; got {self.method!r}")

    def draws(self, size: int) -> Float[np.ndarray, "starts free"]:
        """A Latin hypercube that scatters the starts, the same for every group. The first row (NaN) stays put."""
        generator, rows = np.random.default_rng(self.seed), [np.full((1, size), np.nan)]
        # A default with more starts only adds to the usual ones.
        first = min(self.starts, USUAL_STARTS) if self.adaptive else self.starts
        for count in (first - 1, self.starts - first):
            cells = np.argsort(generator.random((count, size)), axis=0)
            rows.append((cells + generator.random((count, size))) / max(count, 1))
        return np.concatenate(rows)


@dataclass(frozen=True)
class Problem:
    """A model's structure without its numbers, so that equal problems share compiled code."""

    structure: jax.tree_util.PyTreeDef
    space: Space
    for_residuals: bool = False  # whether blocks are prepared for checking a fit, and not for making one

    @classmethod
    def of(cls, model: Model) -> "Problem":
        return _shared(cls(jax.tree.structure(model.skeleton()), model.space()))

    @classmethod
    def _rebuilt(cls, skeleton: Model, space: Space, for_residuals: bool) -> "Problem":
        return cls(jax.tree.structure(skeleton), space, for_residuals)

    def __reduce__(self) -> tuple:
        """Equinox's tree structures do not survive pickling, but its modules do."""
        return self._rebuilt, (self.skeleton, self.space, self.for_residuals)

    @cached_property
    def skeleton(self) -> Model:
        return jax.tree.unflatten(self.structure, [])

    @cached_property
    def portable(self) -> bool:
        """Whether the model is made of this package's classes alone."""
        return all(type(part).__module__.startswith("jaxrel.") for part in self.skeleton.parts())

    @cached_property
    def generic(self) -> "Problem":
        """For compiled code, which other data sets can then share. A user's own code may ask for anything."""
        return (
            self
            if not self.portable
            else dataclasses.replace(self, structure=jax.tree.structure(self.skeleton._generic()))
        )

    @cached_property
    def as_shipped(self) -> bool:
        """Whether its mathematics is this package's, whoever wrote its classes."""
        return all(is_as_shipped(type(part)) for part in self.skeleton.parts())

    @property
    def has_edges(self) -> bool:
        """Whether an estimate may be left out, or vanish, and so have no finite coordinates."""
        return self.maxima.leaves_out or bool(self.space.vanishing.any())

    @cached_property
    def maxima(self) -> Maxima:
        """For what does not depend on the parameters."""
        return self.skeleton.maxima()

    def given(self, model: Model) -> Float[np.ndarray, "entries"]:
        given = model.given()
        xp = library_of(given)
        return xp.concatenate([xp.broadcast_to(given[slot.name], slot.shape).reshape(-1) for slot in self.space.slots])

    def start_from(self, start: Model) -> Float[np.ndarray, "entries"]:
        """The flat parameters of a filled model of the same kind."""
        start.require_filled()
        given = start.given()
        if any(np.shape(given.get(slot.name, [[[]]])) not in (slot.shape, ()) for slot in self.space.slots):
            raise InputError(f"start must be a filled model of the same kind and size as the one fitted, not {start}")
        return self.given(start)

    @property
    def held(self) -> list[str]:
        """The parameters that were given whole."""
        return [slot.name for slot in self.space.slots if not (any(slot.free) or slot.derived)]

    def as_estimated(self, values: Flat) -> Model:
        """The model with these values, through which only the estimates pass derivatives."""
        named = self.space.unflatten(values)
        return self.skeleton.with_values(named | {name: lax.stop_gradient(named[name]) for name in self.held})

    def holding(self, values: Flat) -> Model:
        return self.skeleton.filled(self.space.unflatten(values))

    def model(self, x: Coordinates, given: Flat) -> Model:
        held = self.space.unflatten(given)
        values = self.space.decode(x, held)
        if self.maxima.leaves_out:
            values = {name: jnp.where(jnp.isnan(held[name]), jnp.nan, value) for name, value in values.items()}
        return self.skeleton.filled(values)

    def leaving_out(self, given: Flat, tally: Tally) -> Flat:
        """`given`, with NaN for what these data cannot estimate."""
        absent, held = self.holding(given).maxima().left_out(tally, self.space), self.space.unflatten(given)
        gone = {name: jnp.where(flags & self.space[name].mask, jnp.nan, held[name]) for name, flags in absent.items()}
        return self.space.flatten(held | gone)

    def values(self, x: Coordinates, given: Flat) -> Flat:
        return self.space.flatten(self.model(x, given).values())

    def coordinates(self, values: Flat) -> Coordinates:
        return self.space.encode(self.space.unflatten(values))

    def local_coordinates(self, values: Flat) -> tuple[Coordinates, Bool[Array, "free"]]:
        """Finite coordinates at which the likelihood is that of `values`, and which of them can move."""
        x = self.coordinates(values)
        movable = self.space.movable(x) & jnp.isfinite(x)
        if self.space.vanishing.any():
            x = self.space.encode(self.holding(values).maxima().off_zero().values())
        return jnp.where(jnp.isfinite(x), x, 0.5), movable

    def prepare(self, stacks: tuple[Rows, ...], layouts: tuple[Layout, ...]) -> Sample:
        model = self.skeleton
        return Sample.of(model.prepare_residuals if self.for_residuals else model.prepare, stacks, layouts)

    def solvers(self, layout: Layout, method: str) -> list[Solver]:
        """The solvers to try in turn."""
        skeleton, newton = self.skeleton, Newton(self.maxima.drift_fails)
        if skeleton.start_screening().available:  # its starts are near their maxima
            newton = dataclasses.replace(newton, round=3, first_round=7)
        em = skeleton.em_algorithm().role(self.space, layout)
        if not self.space.size:
            return [Evaluation()]
        if method == "em" and em is None:
            raise InputError(f"this {skeleton.name} model has no EM step; use method='auto'")
        if em == "warm" and method != "newton":
            # Most lanes need four cycles of EM and one Newton step, and should not wait for the few that need more.
            return [AcceleratedEM(budget=45, final=False, first_round=11), dataclasses.replace(newton, first_round=1)]
        if method == "em" or (method == "auto" and em == "final"):
            return [AcceleratedEM(budget=1000, final=True), newton]
        return [LimitedMemoryBFGS(), newton] if self.space.size > MANY_PARAMETERS else [newton]

    def begin(
        self, sample: Sample, given: Flat, draws: Float[Array, "starts free"], warm: Flat | None
    ) -> tuple[Tally, Int[Array, ""], Float[Array, "starts free"], Float[Array, "starts"]]:
        """The tally, the status before any step, the starting points, and about how high each lies, or NaN."""
        model = self.holding(given)
        tally, maxima = sample.tally(model.tally), model.maxima()
        status = model.estimability(tally, self.space)
        status = jnp.where(jnp.isfinite(tally.sums["exposure"]), status, NON_FINITE)
        x = self.space.encode(model.start(tally, self.space))
        span = np.where(self.space.half_open, 0.4, 0.8).astype(x.dtype)[None]
        scattered = jnp.where(self.space.bounded[None], 0.1 + span * draws, x[None] + 3 * (draws - 0.5))
        if self.space.size and maxima.scattered_start(tally, self.space, draws[0]) is not None:
            scattered = jax.vmap(
                lambda uniform: self.space.encode(maxima.scattered_start(tally, self.space, uniform) or {})
            )(draws)
        if (second := maxima.second_start(tally, self.space)) is not None:
            scattered = jnp.where(jnp.arange(len(draws))[:, None] == 1, self.space.encode(second)[None], scattered)
        points = jnp.where(jnp.isnan(draws), x[None], scattered)
        logliks = jnp.full(len(draws), jnp.nan, x.dtype)
        if self.space.size and model.start_screening().available:
            points, logliks = self._screened(points, given, sample)
        if warm is not None:
            near = self.space.nudge(self.coordinates(warm), 0.03)
            near = jnp.where(jnp.isfinite(near), near, points[0])  # a value on an edge, or one that had no estimate
            points = jnp.where(jnp.isnan(draws), near[None], points)
            logliks *= jnp.nan
        return tally, jnp.where(status == RUNNING, PASSED_ON, status).astype(jnp.int32), points, logliks

    def _screened(self, points: Float[Array, "starts free"], given: Flat, sample: Summable) -> tuple[Array, Array]:
        def improved(x: Coordinates, sums: Array) -> tuple[Coordinates, Scalar]:
            model = self.model(x, given)
            values, loglik = model.start_screening().improved(sums, self.space)
            better = self.space.encode(model.values() | values)
            return jnp.where(jnp.isfinite(better).all(), better, x), loglik

        def of_block(block: PyTree) -> Array:
            # On a CPU the lanes fill the vectors, and a short axis of starts beside them would only get in the way.
            together = len(points) if target().accelerator else None
            return lax.map(lambda x: self.model(x, given).start_screening().sums(block), points, batch_size=together)

        sums = sample.total(of_block)
        return jax.vmap(improved)(points, sums)

    def loglik(self, x: Coordinates, given: Flat, sample: Summable) -> Scalar:
        return sample.total(self.model(x, given).block_loglik)

    @interior()
    def derivatives(self, x: Coordinates, given: Flat, sample: Summable) -> tuple[Scalar, Coordinates, Array]:
        def of_block(block: PyTree) -> tuple[Scalar, Coordinates, Array]:
            return value_gradient_hessian(
                lambda x: self.model(x, given).local_loglik(block), x, not self.skeleton.integrates
            )

        return sample.total(of_block)

    def objective(self, sample: Summable, given: Flat, tol: Scalar) -> Objective:
        @interior()
        def em_step(x: Coordinates) -> tuple[Scalar, Coordinates]:
            em = self.model(x, given).em_algorithm()
            loglik, statistics = sample.total(lambda block: em.e_step(block, self.space))
            return loglik, self.space.encode(em.m_step(statistics, self.space))

        return Objective(
            self.space,
            tol,
            value=interior()(lambda x: self.loglik(x, given, sample)),
            derivatives=lambda x: self.derivatives(x, given, sample),
            em_step=em_step,
            runaway=lambda x: self.model(x, given).maxima().runaway(self.space),
        )

    def conclude(
        self, x: Coordinates, status: Int[Array, ""], given: Flat, tally: Tally, sample: Summable | None
    ) -> tuple[Flat, Int[Array, ""]]:
        """The parameters as reported, and the status once spikes are thrown out."""
        # So rare an event is expected less than 0.001 times in all the data: removing it costs under 1e-6.
        snapped = self.space.snap(x, 1e-3 / jnp.maximum(tally.sums["observations"], 10))
        # On a boundary the others may no longer settle a derived parameter, which then keeps its value from inside.
        model = self.model(snapped, self.values(x, given) if any(s.derived for s in self.space.slots) else given)
        if sample is not None and model.maxima().can_spike(self.space):
            ended = (status <= MAX_STEPS) | (status == NON_FINITE)
            status = jnp.where(model.maxima().is_spike(sample, self.space) & ended, UNBOUNDED, status)
        return self.space.flatten(model.maxima().canonical(tally, self.space).values()), status

    def blank(self, values: A, status: A) -> A:
        """NaN in place of the estimates of a fit that has none."""
        xp = library_of(values, status)
        return xp.where(self.space.estimated & (xp.asarray(status) > MAX_STEPS)[..., None], np.nan, values)

    def with_logits(self) -> "Problem":
        return dataclasses.replace(self, space=dataclasses.replace(self.space, logit=True))


@lru_cache(maxsize=256)
def _shared(problem: Problem) -> Problem:
    """The first of all equal problems, so that what it has worked out about itself is kept."""
    return problem


def best_start(loglik: A, status: A) -> A:
    """Along the last axis: the highest solution, with near-ties going to the first converged one."""
    xp = library_of(loglik, status)
    score = xp.where((status <= MAX_STEPS) & xp.isfinite(loglik), loglik + 1e-4 * (status == CONVERGED), -np.inf)
    top = score.max(axis=-1, keepdims=True)
    return xp.where(xp.isfinite(top[..., 0]), xp.argmax(score >= top - 1e-7, axis=-1), xp.argmin(status, axis=-1))

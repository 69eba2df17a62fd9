"""The expected Fisher information of a design: exact for independent lives, and otherwise by simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..data import Data, Lifetimes
from ..data.table import is_traced, library_of
from ..errors import InputError, check_choice, check_count
from ..fitting.batch import Batch
from ..fitting.problem import Problem
from ..fitting.waves import map_groups
from ..models.base.model import Model
from ..models.base.plans import LifePlan, Plan
from ..models.base.precision import to_numpy, under_transformation
from ..runtime.jobs import Arrays, Resources
from .bootstrap import Replications, check_replications, measured
from .information import local_coordinates, on_boundary
from .quadrature import Information, Watch, change_points, information_of_lives, thresholds
from .replication import Sources, planned

Matrix = Float[np.ndarray, "entries entries"]
BIASED_SCORE = 6.0  # standard errors of the mean score, past which a model is not regular


def is_exact(model: Model, plan: Plan) -> bool:
    """Whether parts are independent and alike, and each is watched between fixed ages."""
    if not isinstance(plan, LifePlan):
        return False
    if any(each is not None for each in (plan.failures, plan.batch, plan.covariates, plan.inspections, plan.factor)):
        return False
    try:
        for part in model.parts():
            if isinstance(part, Model):
                part.life()
    except InputError:  # nothing says where to put the nodes
        return False
    return True


def _by_quadrature(model: Model, plan: LifePlan, design: dict[str, Any]) -> Information:
    watches, parts = Watch(plan.until, plan.entry, plan.recorded), len(plan.until)  # type: ignore[arg-type]
    if not is_traced(watches):
        if plan.entry is not None and np.any(plan.entry > plan.until):
            raise InputError("entry must not be later than until")
        table = np.column_stack(jax.tree.leaves(watches))
        rows, counts = np.zeros(1, int), np.array([parts])
        if np.any(table != table[0]):
            _, rows, counts = np.unique(table, axis=0, return_index=True, return_counts=True)
    elif all(np.ndim(value) == 0 for value in design.values()):
        rows, counts = np.zeros(1, int), np.array([parts])
    else:
        rows, counts = np.arange(parts), np.ones(parts)
    xp = library_of(design)  # a plan holds NumPy, even if it was made from JAX arrays
    watches = jax.tree.map(lambda leaf: leaf[rows] if xp is np else jnp.asarray(leaf)[rows], watches)
    found = information_of_lives(model.meet(Lifetimes(1.0))[0], watches, counts.astype(float))
    if not is_traced(found) and np.isnan(np.asarray(found)).any():
        raise InputError(
            f"the information of {model} cannot be integrated: it is infinite, or the hazard jumps, or the ages are "
            "too extreme for this precision. If the model is regular, use float64 or method='simulation'"
        )
    return found


def _derivatives(batch: Batch, inputs: Arrays) -> Arrays:
    x = local_coordinates(batch.problem, inputs["values"])[0]
    _, score, hessian = batch.derivatives(np.arange(batch.groups), x, inputs["values"])
    return {"derivatives": np.concatenate([score[:, None], -hessian], axis=1)}


def _by_simulation(model: Model, plan: Plan, like: Data | None, replications: int, seed: int) -> tuple[Matrix, Matrix]:
    """The mean of the observed information at the truth, and its Monte Carlo error."""
    if under_transformation():
        raise InputError(
            "for this model and design the information is simulated on the host, so it has no derivative and cannot "
            "be traced; only independent lives with parts=, until= and entry= work under jit, vmap and grad"
        )
    if thresholds(model).any() or change_points(model).any():
        raise InputError(
            "a threshold or a change point can have infinite information, which no simulation would show; "
            "give a design of parts= and until="
        )
    check_count("replications", replications, least=2)
    model = to_numpy(model)
    sources = Sources.of(model, plan, 0, None if like is None else like.resolution)
    whole = Problem.of(model.with_values({slot.name: None for slot in model.slots()})).space
    known = whole.unflatten(on_boundary(whole, sources.values)[0])
    free = model.with_values({name: None for name, flags in known.items() if not flags.all()})
    problem = Problem.of(free)
    if not problem.space.size:
        return np.zeros((whole.entries, whole.entries)), np.zeros((whole.entries, whole.entries))

    def measure(drawn: Replications) -> np.ndarray:
        bound, data = free.meet(drawn.data) if like is None else (free, drawn.data)
        inputs = {"values": drawn.truth}
        return map_groups(_derivatives, Problem.of(bound), data, drawn.groups, inputs, drawn.resources)["derivatives"]

    with jax.enable_x64(True):
        _, (movable,), (jacobian,) = local_coordinates(problem, sources.values)
    found = measured(measure, sources, np.zeros(1, int), range(replications), seed, Resources())[0]
    scores, observed = found[:, 0, movable], found[:, 1:][:, movable][:, :, movable]
    if not (np.isfinite(scores).all() and np.isfinite(observed).all()):
        raise InputError(f"the likelihood of {model} has no finite derivatives on some of its own simulated data")
    spread = np.sqrt(np.maximum(scores.var(axis=0), np.abs(np.diag(observed.mean(axis=0)))) / replications)
    if replications >= 30 and np.any(np.abs(scores.mean(axis=0)) > BIASED_SCORE * spread + 1e-9):
        raise InputError(f"{model} is not regular under this design: its score does not have mean zero")
    # With J⁺' I J⁺, the pseudo-inverse is J I⁻¹ J'. Columns are scaled first, since their units differ.
    lengths = np.linalg.norm(jacobian[:, movable], axis=0)
    columns = jacobian[:, movable] / lengths
    inverse = np.linalg.solve(columns.T @ columns, columns.T) / lengths[:, None]
    each = inverse.T @ (observed + observed.transpose(0, 2, 1)) @ inverse / 2
    return each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(replications)


def expected_information(
    model: Model, *, method: str = "auto", replications: int = 2000, seed: int = 0, mcse: bool = False, **design: Any
) -> Any:
    """The Fisher information that a design is expected to give. Its pseudo-inverse is the large-sample covariance.

    For independent lives with `parts`, `until`, `entry` and `recorded` it is exact, and pure in the parameters and
    the ages. Anything else is simulated on the host, and cannot be traced.

    A row of probabilities has the information within its simplex. A parameter on its boundary counts as known, as in
    a fit, and has zeros. One that is not regular, such as a change point, has infinity in its row and column. Where
    the quadrature fails its own checks this raises an error, or under a transformation gives NaN.

    Args:
        model: A filled model.
        method: "auto", or "simulation" even for lives.
        replications: The data sets to simulate.
        seed: Of the simulation.
        mcse: Whether to return each entry's Monte Carlo standard error too, which is zero if nothing was simulated.
        **design: The arguments of `model.simulate`, or `like`.

    Returns:
        A square array in the model's own parameters, ordered as a fit's `labels`; with `mcse`, a pair of them.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a filled model such as jaxrel.Weibull(2, 500), not {model!r}")
    check_choice("method", method, ("auto", "simulation"))
    check_replications(replications, seed)
    model.require_filled()
    model, plan = planned(model, design)
    like = design.get("like")
    if method == "auto" and like is None and is_exact(model, plan):
        assert isinstance(plan, LifePlan)
        found = _by_quadrature(model, plan, design)
        return (found, library_of(found).zeros_like(found)) if mcse else found
    mean, error = _by_simulation(model, plan, like, replications, seed)
    return (mean, error) if mcse else mean

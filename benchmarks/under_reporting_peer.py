"""Kim and Lie's simulation in NumPy and SciPy alone: a second opinion wherever jaxrel and the paper differ."""

import functools

import numpy as np
from jaxtyping import Float
from scipy import optimize

REPLICATIONS, PARTS, UNTIL, SHAPE = 1000, 1000, 5.0, 3.0


def _fit(times: list[np.ndarray], share: np.ndarray, start: np.ndarray, estimated: bool) -> np.ndarray:
    """From each cause's reported ages. `start` has rows of coefficients, shapes and reporting probabilities."""
    counts, logs = np.array([len(t) for t in times]), np.array([np.log(t).sum() for t in times])

    def parameters(x: np.ndarray) -> np.ndarray:
        return np.append(np.exp(x), start.ravel()[len(x) :]).reshape(3, -1)

    def loss(x: np.ndarray) -> float:
        c, b, reporting = parameters(x)
        cum_hazard = sum(c[j] * np.sum(t ** b[j]) for j, t in enumerate(times))
        silent = 1 + np.sum(share * reporting * np.expm1(-c * UNTIL**b))
        reported = np.sum(counts * np.log(reporting * c * b) + (b - 1) * logs) - cum_hazard
        return -(reported + (PARTS - counts.sum()) * np.log(silent)) / counts.sum() if silent > 0 else 1e3

    found = optimize.minimize(loss, np.log(start[: 2 + estimated]).ravel(), jac="3-point", tol=1e-6)
    assert np.max(np.abs(found.jac)) < 1e-4, found.message
    return parameters(found.x)


@functools.cache
def study(reporting: float, how: str, several: bool) -> Float[np.ndarray, "replications 3 causes"]:
    """Estimates of coefficient, shape and reporting, where reporting is "known", "estimated" or "ignored".

    The three see the same samples.
    """
    generator = np.random.default_rng([round(100 * reporting), several])
    share, coefficient = np.array([[0.3, 0.7], [0.05, 0.1]] if several else [[1.0], [0.05]])
    start = np.stack(np.broadcast_arrays(coefficient, SHAPE, 1.0 if how == "ignored" else reporting))

    def replication() -> np.ndarray:
        cause = generator.choice(len(share), PARTS, p=share)
        life = (generator.exponential(size=PARTS) / coefficient[cause]) ** (1 / SHAPE)
        seen = (life < UNTIL) & (generator.random(PARTS) < reporting)
        return _fit([life[seen & (cause == j)] for j in range(len(share))], share, start, how == "estimated")

    return np.array([replication() for _ in range(REPLICATIONS)])

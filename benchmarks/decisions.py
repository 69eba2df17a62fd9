"""Bayesian repair decisions for a simulated fleet, against a loop over scipy.integrate.quad."""

import math

import numpy as np
from harness import figure, in_own_process, run, timed
from scipy.integrate import quad

import jaxrel

UNITS, COMPARED, NOW, REPLACEMENT, COSTS = 100_000, 1000, 12.3, 20.0, (10_000.0, 75_000.0, 2.0)
PRIOR = jaxrel.PowerLawPrior.from_moments(0.1, 1.62, 0.14)


def _fleet() -> tuple[np.ndarray, np.ndarray, jaxrel.Events]:
    generator = np.random.default_rng(0)
    counts, ends = generator.poisson(6, UNITS), generator.uniform(8, NOW, UNITS)
    place = np.arange(counts.max() + 1)[None, :]
    ages = (
        np.sort(np.where(place < counts[:, None], generator.random((UNITS, place.size)) ** (1 / 1.6), 1.0))
        * ends[:, None]
    )
    events = np.where(place < counts[:, None], "failure", "end")
    return ages, counts, jaxrel.Events.from_gaps(np.diff(ages, prepend=0.0), counts + 1, events=events)


def ours() -> dict:
    log = _fleet()[2]

    def decide() -> jaxrel.PowerLawPrior:
        return PRIOR.update(log, by="unit").decide(NOW, REPLACEMENT, *COSTS)

    first, decision = timed(decide)
    return {"first": first, "warm": timed(decide, 3)[0], "loss": decision.loss[:COMPARED].tolist()}


def _peer(ages: np.ndarray, end: float) -> float:
    count, y, log_sum = float(PRIOR.m) + 1 + len(ages), float(PRIOR.y), float(PRIOR.S) + float(np.log(ages).sum())

    def log_density(b: float) -> float:
        return (count - 1) * math.log(b) + b * log_sum - count * math.log(y**b + end**b)

    def density(b: float) -> float:
        return math.exp(log_density(b) - top)

    # The peer is told where the mass lies, and asked for no more than the six digits compared.
    top = log_density(1.6)
    mean = quad(lambda b: density(b) * (REPLACEMENT**b - NOW**b) / (y**b + end**b), 0.5, 3.5, epsabs=0, epsrel=1e-6)[0]
    stake = COSTS[0] * count * mean / quad(density, 0.5, 3.5, epsabs=0, epsrel=1e-6)[0]
    reduction = min(1, stake / (2 * COSTS[1]))
    return stake * (1 - reduction) + COSTS[1] * reduction**2


def fleet() -> None:
    """100,000 units, from the log to the best repair of each"""
    found, (ages, counts, _) = in_own_process(ours), _fleet()
    seconds, theirs = timed(
        lambda: np.array([_peer(ages[n, : counts[n]], float(ages[n, -1])) for n in range(COMPARED)])
    )
    figure(f"quad, from {COMPARED} units", seconds * UNITS / COMPARED, "s")
    figure("jaxrel", found["warm"], f"s ({found['first']:.1f} s with compilation)")
    figure("ratio", seconds * UNITS / COMPARED / found["warm"], at_least=100)
    figure("largest relative difference in loss", np.max(np.abs(found["loss"] / theirs - 1)), at_most=1e-6)
    figure("peak memory", found["gb"], "GB", at_most=1.5)


if __name__ == "__main__":
    run(fleet)

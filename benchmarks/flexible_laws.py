"""Phase-type evaluation against scipy.stats.poisson, and the growth of the piecewise Weibull search."""

import numpy as np
from harness import figure, in_own_process, run, timed
from scipy import stats

import jaxrel
from jaxrel.kernels.windows import half_width

POINTS, COMPARED = 100_000, 10_000


def evaluation() -> None:
    """the distribution function at 100,000 times"""
    t, seconds = np.random.default_rng(0).uniform(0.9, 1.1, POINTS), {}
    for rate in (1e3, 1e4, 1e5):
        law = jaxrel.PhaseType.approximate(jaxrel.Weibull(2.0, 1.0), rate)
        seconds[rate] = timed(lambda law=law: law.cdf(t), 3)[0]
    law = jaxrel.PhaseType.approximate(jaxrel.Weibull(2.0, 1.0), 1e3)
    table, reach = np.cumsum(law.stages), int(half_width(1e3))

    def peer(x: np.ndarray) -> np.ndarray:
        window = x.astype(int)[:, None] + np.arange(-reach, reach + 1)
        return np.sum(stats.poisson.pmf(window, x[:, None]) * table[window], axis=1)

    peer_seconds, theirs = timed(lambda: np.concatenate([peer(x) for x in 1e3 * t[:COMPARED].reshape(-1, 250)]))
    figure(f"scipy.stats.poisson at λt near 1,000, from {COMPARED:,} times", peer_seconds * POINTS / COMPARED, "s")
    figure("jaxrel", seconds[1e3], "s")
    figure("ratio", peer_seconds * POINTS / COMPARED / seconds[1e3], at_least=10)
    figure("largest difference", np.max(np.abs(law.cdf(t)[:COMPARED] - theirs)), at_most=1e-10)
    figure(
        "power of λt by which cost grows, from 1e3 to 1e5",
        np.log(seconds[1e5] / seconds[1e3]) / np.log(100),
        at_most=0.6,
    )


def piecewise_fit(parts: int) -> dict:
    truth = jaxrel.PiecewiseWeibull(change_points=[20.0, 80.0], shape=[0.6, 1.5, 5.0], scale=[70.0, 90.0, 6.0])
    data = truth.simulate(0, parts=parts, until=86.0)
    seconds, fit = timed(lambda: jaxrel.fit(jaxrel.PiecewiseWeibull(), data), 2)
    return {"seconds": seconds, "found": fit.params["change_points"].round(2).tolist()}


def piecewise() -> None:
    """a bathtub that changes at 20 and 80, with the number of pieces chosen"""
    small, large = (in_own_process(piecewise_fit, parts) for parts in (10_000, 100_000))
    figure("10,000 lives", small["seconds"], f"s; change points {small['found']}")
    figure("100,000 lives", large["seconds"], f"s; change points {large['found']}")
    figure("ratio", large["seconds"] / small["seconds"], at_most=15)
    figure("peak memory", large["gb"], "GB", at_most=2)


if __name__ == "__main__":
    run(evaluation, piecewise)

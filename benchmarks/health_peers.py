"""Two hidden states in continuous time, as a capable user would fit them in Numba: Rydén's EM in closed form, with
SQUAREM, on every core."""

import numba
import numpy as np
from compiled_peers import FAST, extrapolate


@numba.njit(**FAST)
def em_step(gaps: np.ndarray, x: np.ndarray, new: np.ndarray, work: np.ndarray) -> float:
    """x has the logs of two rates of failures and two of switching. The first state is the likelier one."""
    first, second, up, down = np.exp(x[0]), np.exp(x[1]), np.exp(x[2]), np.exp(x[3])
    half = (second + down - first - up) / 2
    root = np.sqrt(half**2 + up * down)
    long = root + abs(half)
    a, b, c, d = (1.0, -up / long, down / long, 1.0) if half >= 0 else (up / long, 1.0, 1.0, -down / long)
    det = a * d - b * c
    # The rates of failures, in the basis of the eigenvectors.
    f00, f01 = (d * first * a - b * second * c) / det, b * d * (first - second) / det
    f10, f11 = a * c * (second - first) / det, (a * second * d - c * first * b) / det
    u, v, product, total, time = (d - b) / det, (a - c) / det, 1.0, 0.0, 0.0
    for i in range(len(gaps) - 1, -1, -1):
        decay, scale = np.exp(-2 * root * gaps[i]), 1 / (abs(u) + abs(v))
        u, v = (f00 * u + f01 * v) * scale, (f10 * u + f11 * v) * scale
        work[i, 0], work[i, 1], work[i, 2], work[i, 3] = u, v, decay, scale
        v, product, time = v * decay, product * scale, time + gaps[i]
        if not 1e-200 < product < 1e200:
            total, product = total - np.log(product), 1.0
    top = max(a * u + b * v, c * u + d * v)
    p, q = (a / top, b / top) if a * u + b * v == top else (c / top, d / top)
    w00 = w01 = w10 = w11 = failures = 0.0
    for i in range(len(gaps)):
        u, v, decay, scale = work[i, 0], work[i, 1], work[i, 2], work[i, 3]
        w00, w11 = w00 + gaps[i] * p * u, w11 + gaps[i] * decay * q * v
        w01, w10 = w01 + (1 - decay) * p * v, w10 + (1 - decay) * q * u
        q *= decay
        failures += (p * d - q * c) * (a * u + b * v)
        p, q = (p * f00 + q * f10) * scale, (p * f01 + q * f11) * scale
    w01, w10, failures = w01 / (2 * root), w10 / (2 * root), failures / det
    spent = max((d * (w00 * a + w01 * b) - c * (w10 * a + w11 * b)) / det, 1e-12)
    rest = max(time - spent, 1e-12)
    new[0], new[1] = np.log(max(failures, 1e-12) / spent), np.log(max(len(gaps) - failures, 1e-12) / rest)
    new[2] = np.log(max(up * (d * (w00 * c + w01 * d) - c * (w10 * c + w11 * d)) / det, 1e-12) / spent)
    new[3] = np.log(max(down * (a * (w10 * a + w11 * b) - b * (w00 * a + w01 * b)) / det, 1e-12) / rest)
    return total + np.log(top / product) + (root - (first + up + second + down) / 2) * time


@numba.njit(parallel=True, **FAST)
def squarem(gaps: np.ndarray, draws: np.ndarray, tol: float) -> np.ndarray:
    """Each unit's best log-likelihood, from a start for each row of `draws` between -1 and 1."""
    best = np.full(len(gaps), -1e300)
    for unit in numba.prange(len(gaps)):
        own, work, points = gaps[unit], np.empty((gaps.shape[1], 4)), np.empty((4, 4))
        x, one, two, leap = points[0], points[1], points[2], points[3]
        for draw in draws:
            centre, last, reach = -np.log(own.mean()), -1e300, 4.0
            x[0], x[1] = centre - 0.9 + 1.2 * draw[0], centre + 0.9 + 1.2 * draw[1]
            x[2], x[3] = centre - 2.25 + 2.5 * draw[2], centre - 2.25 + 2.5 * draw[3]
            for _ in range(330):
                em_step(own, x, one, work)
                loglik = em_step(own, one, two, work)
                if loglik - last < tol:
                    break
                last, length = loglik, extrapolate(x, one, two, reach, leap)
                for j in range(4):
                    leap[j] = min(max(leap[j], centre - 30), centre + 15)
                if em_step(own, leap, x, work) >= loglik:
                    reach *= 4.0 if length == reach else 1.0
                else:
                    x[:], reach = two, max(reach / 8, 2.0)
            best[unit] = max(best[unit], loglik)
    return best

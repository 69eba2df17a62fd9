"""Posteriors and partial pooling: their calibration, and their speed beside NumPyro. All data are simulated."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import figure, in_own_process, run, timed
from scipy import stats

import jaxrel

REPLICATIONS, RANKS = 400, 20
SHAPE, B10 = stats.lognorm(0.35, scale=2), stats.lognorm(0.5, scale=330)


def _lives(shape: np.ndarray, scale: np.ndarray, generator: np.random.Generator, parts: int = 20) -> jaxrel.Lifetimes:
    life = (scale[:, None] * generator.weibull(shape[:, None], (len(scale), parts))).ravel()
    return jaxrel.Lifetimes(np.minimum(life, 370), life < 370, columns={"group": np.arange(len(scale)).repeat(parts)})


def _from_the_prior(count: int, generator: np.random.Generator) -> tuple[dict, jaxrel.Lifetimes]:
    shape, b10 = (law.rvs(count, random_state=generator) for law in (SHAPE, B10))
    return {"shape": shape, "b_life(10)": b10}, _lives(shape, b10 / (-np.log(0.9)) ** (1 / shape), generator)


def _check_ranks(title: str, found: jaxrel.Posterior, truths: dict[str, np.ndarray]) -> None:
    """The truth's rank among the draws is uniform if they are of the posterior (Talts and others, "Validating Bayesian
    Inference Algorithms with Simulation-Based Calibration")."""
    good = found.status == "converged"
    figure(f"{title}: mixed", 100 * good.mean(), "%", at_least=97)
    figure(f"{title}: by NUTS", 100 * np.mean(found.sampler == "nuts"), "%")
    for name, truth in truths.items():
        shares = np.mean(found.draws[name] < truth[:, None], axis=1)[good]
        counts = np.histogram(shares, RANKS, (0, 1))[0]
        figure(f"{title}, {name}: p-value of uniform ranks", stats.chisquare(counts).pvalue, at_least=0.003)
        figure(f"{title}, {name}: 90% intervals cover", 100 * np.mean(np.abs(shares - 0.5) < 0.45), "%")


def weibull() -> None:
    """simulation-based calibration, with 20 parts and about three failures"""
    truths, data = _from_the_prior(REPLICATIONS, np.random.default_rng(0))
    for method in ("auto", "nuts"):
        found = jaxrel.posterior(jaxrel.Weibull(), data, {"shape": SHAPE, "b_life(10)": B10}, "group", method=method)
        _check_ranks(f"Weibull, {method}", found, truths)


def brown_proschan() -> None:
    """simulation-based calibration, on one unit with 11 PMs"""
    generator, gaps, words = np.random.default_rng(1), [], []
    prior = {
        "shape": stats.lognorm(0.2, scale=2),
        "scale": stats.lognorm(0.25, scale=130),
        "perfect_pm": stats.beta(3, 2),
    }
    truths = {name: law.rvs(REPLICATIONS, random_state=generator) for name, law in prior.items()}
    for shape, scale, chance in zip(*truths.values(), strict=True):
        age, times, events = 0.0, [], []
        for period in range(12):
            low, high = (np.array([age, age + 100]) / scale) ** shape
            ages = scale * np.sort(generator.uniform(low, high, generator.poisson(high - low))) ** (1 / shape)
            times += [*(100 * period + ages - age), 100 * period + 100]
            events += ["failure"] * len(ages) + ["pm" if period < 11 else "end"]
            age = 0.0 if generator.random() < chance else age + 100
        gaps.append(np.diff(times, prepend=0))
        words.append(events)
    log = jaxrel.Events.from_gaps(gaps, events=words)
    _check_ranks("Brown-Proschan", jaxrel.posterior(jaxrel.BrownProschan(), log, prior, "unit"), truths)


def markov() -> None:
    """simulation-based calibration, on 60 failures from two causes whose labels the prior does not tell apart"""
    generator, law, stay = np.random.default_rng(2), stats.lognorm(1.5), stats.beta(4, 1.5)
    rate = -np.sort(-law.rvs((REPLICATIONS, 2), random_state=generator))
    stays, state = stay.rvs((REPLICATIONS, 2), random_state=generator), generator.integers(2, size=REPLICATIONS)
    each, gaps = np.arange(REPLICATIONS), []
    for _ in range(60):
        gaps.append(generator.exponential(1 / rate[each, state]))
        state = np.where(generator.random(REPLICATIONS) < stays[each, state], state, 1 - state)
    prior = {"rate": law, "transition[0,0]": stay, "transition[1,1]": stay}
    model, log = jaxrel.MarkovSwitching(initial=[0.5, 0.5]), jaxrel.Events.from_gaps(np.transpose(gaps))
    truths = {
        "rate[0]": rate[:, 0],
        "rate[1]": rate[:, 1],
        "transition[0,0]": stays[:, 0],
        "transition[1,1]": stays[:, 1],
    }
    _check_ranks("Markov switching", jaxrel.posterior(model, log, prior, "unit"), truths)


def _fleet(groups: int, seed: int, kind: str = "normal") -> tuple[np.ndarray, jaxrel.Lifetimes]:
    """Each group's B10, and its lives."""
    generator = np.random.default_rng(seed)
    effects = {
        "normal": generator.normal(size=groups),
        "heavy tails": generator.standard_t(4, groups) / 2**0.5,
        "one bad lot in five": np.where(generator.random(groups) < 0.2, -2.0, 0.5),
    }
    shape = 2 * np.exp(generator.normal(0, 0.15 * (kind == "shapes differ"), groups))
    scale = 1000 * np.exp(0.35 * effects.get(kind, effects["normal"]))
    return scale * (-np.log(0.9)) ** (1 / shape), _lives(shape, scale, generator)


def pooling() -> None:
    """95% bounds on each group's B10, with about three failures each; and the error of its log"""
    for groups, fleets, kind in (
        (400, 20, "normal"),
        (8, 150, "normal"),
        (400, 10, "heavy tails"),
        (400, 10, "one bad lot in five"),
        (400, 10, "shapes differ"),
    ):
        covered, errors, failures, title = [], [], [], f"{groups} groups, {kind}"
        for seed in range(fleets):
            truth, data = _fleet(groups, seed, kind)
            found = jaxrel.fit(jaxrel.Weibull(), data, by="group", pool="scale")
            fits = (jaxrel.fit(jaxrel.Weibull(), data, by=by).b_life(10, method="wald") for by in ("group", None))
            own = found.b_life(10)
            covered += [*((own.lower <= truth) & (truth <= own.upper))]
            errors.append([np.log(each.estimate / truth) for each in (own, *fits)])
            failures.append(found.failures.mean())
        errors = np.concatenate(errors, axis=1)
        both = np.isfinite(errors).all(axis=0)  # a group without failures has no separate fit
        pooled, separate, lumped = np.sqrt(np.mean(errors[:, both] ** 2, axis=1))
        targets = {"at_least": 92, "at_most": 98} if kind == "normal" else {}
        figure(f"{title}: failures a group", np.mean(failures))
        figure(f"{title}: covered", 100 * np.mean(covered), "%", **targets)
        figure(
            f"{title}: pooled error",
            pooled,
            f"against {separate:.3g} separate and {lumped:.3g} lumped",
            at_most=min(separate, lumped),
        )


def _log_posterior(x: jax.Array, t: jax.Array, failed: jax.Array) -> jax.Array:
    """In the logs of the shape and of B10."""
    log_hazard = jnp.exp(x[0]) * (jnp.log(t) - x[1]) + np.log(-np.log(0.9))
    prior = jax.scipy.stats.norm.logpdf(x, np.log([2, 330]), np.array([0.35, 0.5])).sum()
    return prior + jnp.sum(failed * (x[0] + log_hazard) - jnp.exp(log_hazard))


def _numpyro(draws: int = 2000, warm_up: int = 200) -> object:
    """One compiled function for a whole run, which is several times as quick as calling `MCMC.run` for each group."""
    from numpyro.infer.hmc import hmc

    def sample(key: jax.Array, t: jax.Array, failed: jax.Array) -> jax.Array:
        start, step = hmc(lambda x: -_log_posterior(x, t, failed))
        state = start(jnp.log(jnp.array([2.0, 330.0])), warm_up, dense_mass=True, rng_key=key)
        return jax.lax.scan(lambda state, _: (state := step(state), state.z), state, length=warm_up + draws)[1][
            warm_up:
        ]

    return jax.jit(sample)


def _blackjax(draws: int = 2000, warm_up: int = 200) -> object:
    import blackjax

    def sample(key: jax.Array, t: jax.Array, failed: jax.Array) -> jax.Array:
        def density(x: jax.Array) -> jax.Array:
            return _log_posterior(x, t, failed)

        tuning = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, tuned), _ = tuning.run(key, jnp.log(jnp.array([2.0, 330.0])), warm_up)
        step = blackjax.nuts(density, **tuned).step
        return jax.lax.scan(lambda s, k: (s := step(k, s)[0], s.position), state, jax.random.split(key, draws))[1]

    return jax.jit(sample)


def _effective(draws: np.ndarray) -> np.ndarray:
    """For each group, the least over its parameters. Its axes are groups, draws and parameters."""
    from numpyro.diagnostics import effective_sample_size

    return effective_sample_size(np.moveaxis(draws, 1, 0)[None]).min(axis=-1)


@jax.enable_x64(True)
def samplers() -> None:
    """the two libraries' NUTS on the same 64 groups, vectorised as jaxrel runs chains"""
    data, speeds = _from_the_prior(64, np.random.default_rng(3))[1], {}
    given = jax.random.split(jax.random.key(0), 64), data.time.reshape(64, -1), 1.0 * data.failed.reshape(64, -1)
    for name, sample in (("NumPyro", _numpyro()), ("BlackJAX", _blackjax())):
        each = jax.jit(jax.vmap(sample))
        first, (seconds, draws) = (
            timed(lambda f=each: np.asarray(f(*given)))[0],
            timed(lambda f=each: np.asarray(f(*given)), 3),
        )
        speeds[name] = _effective(draws).sum() / seconds
        figure(f"{name}: compiling", first - seconds, "s")
    figure("BlackJAX's effective draws a second, over NumPyro's", speeds["BlackJAX"] / speeds["NumPyro"], "times")


def speed() -> None:
    """1,000 Weibull groups of 20 parts, against NumPyro's compiled NUTS in a loop on both cores"""
    from concurrent.futures import ThreadPoolExecutor

    data, prior = _from_the_prior(1000, np.random.default_rng(4))[1], {"shape": SHAPE, "b_life(10)": B10}
    first = timed(lambda: jaxrel.posterior(jaxrel.Weibull(), data, prior, "group"))[0]
    seconds, found = timed(lambda: jaxrel.posterior(jaxrel.Weibull(), data, prior, "group"), 3)
    ours, sample = np.log(np.stack([found.draws[name] for name in prior], axis=-1)), _numpyro()

    @jax.enable_x64(True)
    def one(n: int) -> np.ndarray:
        return np.asarray(
            sample(jax.random.key(n), data.time[20 * n : 20 * n + 20], 1.0 * data.failed[20 * n : 20 * n + 20])
        )

    one(0)
    with ThreadPoolExecutor(2) as pool:
        peer, theirs = timed(lambda: np.array(list(pool.map(one, range(1000)))))
    apart = (ours.mean(axis=1) - theirs.mean(axis=1)) / ours.std(axis=1)
    figure(
        "posterior means differ, in standard deviations (root mean square)", np.sqrt(np.mean(apart**2)), at_most=0.05
    )
    figure("jaxrel, with compiling", first, "s")
    figure("jaxrel", seconds, f"s, for {found.ess['shape'].mean():,.0f} effective draws a group")
    figure("NumPyro", peer, f"s, for {_effective(theirs).mean():,.0f}")
    figure(
        "per effective draw",
        found.ess["shape"].sum() / seconds / (_effective(theirs).sum() / peer),
        "times as fast",
        at_least=20,
    )


def pooled_fit(groups: int) -> dict:
    data = _fleet(groups, 0)[1]

    def work() -> None:
        jaxrel.fit(jaxrel.Weibull(), data, by="group", pool="scale").b_life(10)

    began = time.perf_counter()
    work()
    return {"first": time.perf_counter() - began, "seconds": timed(work)[0]}


def scale() -> None:
    """a pooled fit, with bounds on each group's B10"""
    small, large = (in_own_process(pooled_fit, groups) for groups in (1000, 10_000))
    figure("1,000 groups", small["seconds"], f"s; {small['first']:.1f} with compiling")
    figure("10,000 groups", large["seconds"], f"s; {large['first']:.1f} with compiling")
    figure("ten times the groups cost", large["seconds"] / small["seconds"], "times", at_most=12)
    figure("memory for 10,000", large["gb"], "GB", at_most=2)


if __name__ == "__main__":
    run(weibull, brown_proschan, markov, pooling, samplers, speed, scale)

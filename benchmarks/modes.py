"""Competing modes, mixtures and thresholds on simulated lives: speed against the libraries, coverage and level."""

import warnings
from collections.abc import Callable

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel
from jaxrel import CompetingModes, MixedPopulation, Threshold, Weibull

GROUPS, LIVES = 10_000, 100
MODES = CompetingModes(Weibull([1.2, 3.5], [300, 150]))
MIXTURE = MixedPopulation(2, Weibull([1.5, 4], [20, 200]), [0.3, 0.7])
DELAYED = Threshold(Weibull(2, 100), 200)
QUIET = {"show_probability_plot": False, "print_results": False}
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], float]  # from times, flags of failure and causes to a likelihood


def groups_of(truth: jaxrel.Model, groups: int, until: float, seed: int = 0) -> jaxrel.Lifetimes:
    parts = truth.simulate(seed, parts=groups * LIVES, until=until)
    time, failed, cause = (v if v is None else v.reshape(groups, -1) for v in (parts.time, parts.failed, parts.cause))
    return jaxrel.Lifetimes(time, failed, cause=cause)


def _race(truth: jaxrel.Model, until: float, peers: dict[str, tuple[Peer, int]]) -> None:
    """Each peer fits so many of the groups."""
    parts = groups_of(truth, GROUPS, until)
    causes = parts.failed if parts.cause is None else parts.cause
    tables = [each.reshape(GROUPS, -1) for each in (parts.time, parts.failed, causes)]

    def ours() -> jaxrel.Fit:
        fits = jaxrel.fit(truth.freed(), parts, by="group")
        assert fits.stderr  # the libraries work these out too
        return fits

    first, (seconds, fits) = timed(ours)[0], timed(ours)
    figure(
        f"{truth.name}: jaxrel",
        seconds,
        f"s ({first:.1f} s with compilation; {np.mean(fits.status == 'converged'):.2%} converged)",
    )
    for name, (peer, compared) in peers.items():
        with warnings.catch_warnings(action="ignore"):
            peer(*(table[0] for table in tables))
            cum_hazard, theirs = timed(
                lambda p=peer, c=compared: [p(*(table[n] for table in tables)) for n in range(c)]
            )
        cum_hazard *= GROUPS / compared
        figure(f"  ratio to {name} ({cum_hazard:,.0f} s, from {compared} groups)", cum_hazard / seconds, at_least=300)
        figure("  share as high", np.mean(fits.loglik[:compared] >= np.array(theirs) - 1e-3), at_least=0.99)


def speed() -> None:
    """10,000 groups of 100 lives, with standard errors; no library takes masked causes, so all are recorded"""
    import surpyval
    from reliability import Fitters
    from surpyval.univariate.competing_risks import ParametricCompetingRisks

    def by_cause(time: np.ndarray, failed: np.ndarray, cause: np.ndarray) -> float:
        return ParametricCompetingRisks.fit(time, np.where(failed, cause, None), 1 - failed).log_likelihood

    def mixed(time: np.ndarray, failed: np.ndarray, _: np.ndarray) -> float:
        model = surpyval.MixtureModel(surpyval.Weibull, 2)
        model.fit(time, 1 - failed)
        return model.log_likelihood

    def fitter(kind: type) -> Peer:
        return lambda time, failed, _: kind(time[failed], time[~failed], **QUIET).loglik

    def offset(time: np.ndarray, failed: np.ndarray, _: np.ndarray) -> float:
        return surpyval.Weibull.fit(time, 1 - failed, offset=True).log_likelihood

    _race(MODES, 180, {"SurPyval": (by_cause, 100)})
    _race(DELAYED, 350, {"SurPyval": (offset, 100), "reliability": (fitter(Fitters.Fit_Weibull_3P), 100)})
    _race(MIXTURE, 250, {"SurPyval": (mixed, 10), "reliability": (fitter(Fitters.Fit_Weibull_Mixture), 100)})


def recorded_modes(count: int) -> dict:
    generator = np.random.default_rng(0)
    shapes, scales = generator.uniform(1.2, 3, count), generator.uniform(200, 600, count)
    parts = CompetingModes(Weibull(shapes, scales)).simulate(0, parts=6000, until=100)
    seconds, fit = timed(lambda: (fit := jaxrel.fit(CompetingModes(), parts), fit.summary())[0])
    assert fit.status == "converged"
    return {"seconds": seconds}


def many() -> None:
    """6,000 lives with recorded causes: the fit and its summary with default bounds, compilation included"""
    found = {count: in_own_process(recorded_modes, count) for count in (10, 30)}
    for count, each in found.items():
        figure(f"{count} modes", each["seconds"], f"s, {each['gb']:.2f} GB")
    figure("ratio", found[30]["seconds"] / found[10]["seconds"], at_most=3)


def starts() -> None:
    """the share of 500 default fits within 0.001 of the best of 48 starts"""
    for truth, until in ((MODES, 180), (DELAYED, 350), (MIXTURE, 250)):
        parts = groups_of(truth, 500, until)
        usual, best = (jaxrel.fit(truth.freed(), parts, by="group", starts=n).loglik for n in (None, 48))
        figure(truth.name, np.mean((usual >= best - 1e-3) | np.isnan(best)), at_least=0.99)


def coverage() -> None:
    """of the default 95% bounds, in 1,000 samples of 100 lives"""
    for truth, design in (
        (MODES, {"until": 180, "recorded": 2 / 3}),
        (MIXTURE, {"until": 250}),
        (DELAYED, {"until": 350}),
    ):
        table = jaxrel.study(truth, {"parts": LIVES} | design, replications=1000, interval="auto")
        for name, share in table.select("parameter", "coverage").rows():
            figure(f"{truth.name}, {name}", 100 * share, "%", at_least=92, at_most=98)


def level() -> None:
    """how often `population_test` rejects at 5%, in 1,000 samples of 100 lives from one Weibull law"""
    fits = jaxrel.fit(MixedPopulation(), groups_of(Weibull(2, 100), 1000, 150), by="group")
    found = jaxrel.population_test(fits, replications=19, enough=1).p_value
    figure(
        "rejected",
        100 * np.mean(found <= 0.05),
        f"% ({np.isnan(found).sum()} without an answer)",
        at_least=3.5,
        at_most=6.5,
    )


if __name__ == "__main__":
    run(speed, many, starts, coverage, level)

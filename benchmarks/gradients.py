"""`estimate` inside a trace, on simulated data: the cost of its gradient, and of a batch."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from harness import figure, run, timed
from markov_peers import true_model

import jaxrel

UNITS = 1000
CASES = {
    "weibull": (jaxrel.Weibull(), jaxrel.Weibull(2.0, 1.0), {"parts": 20_000, "until": 1.2}),
    "under-reporting": (
        jaxrel.UnderReporting(),
        jaxrel.UnderReporting(jaxrel.Weibull(3.0, 2.7), 0.5),
        {"parts": 20_000, "until": 5},
    ),
    "power-law": (jaxrel.PowerLaw(), jaxrel.PowerLaw(1.5, 1.0), {"units": 200, "failures": 100}),
    "markov-switching": (jaxrel.MarkovSwitching(), true_model(), {"units": 20, "failures": 100}),
    "brown-proschan": (
        jaxrel.BrownProschan(),
        jaxrel.BrownProschan(jaxrel.Weibull(2.0, 1.0), 0.5),
        {"units": 20, "pms": 20, "failures_per_pm": 5},
    ),
}


def _first_estimate(model: Any, data: Any, max_steps: int, times: jax.Array) -> jax.Array:
    data = eqx.tree_at(lambda d: d.gap if isinstance(d, jaxrel.Events) else d.time, data, times)
    return jax.tree.leaves(jaxrel.estimate(model, data, max_steps=max_steps).model)[0].sum()


def value_and_gradient() -> None:
    """an estimate and its gradient in every event time, against the estimate alone; default starts"""
    jax.config.update("jax_enable_x64", True)
    for name, (model, truth, design) in CASES.items():
        data = truth.simulate(0, **design)
        times = jax.numpy.asarray(data.gap if isinstance(data, jaxrel.Events) else data.time)
        value, longer = (functools.partial(_first_estimate, model, data, steps) for steps in (1500, 150_000))
        programs = [jax.jit(each).lower(times).compile() for each in (value, jax.value_and_grad(value))]
        alone, both = (
            timed(lambda each=each, times=times: jax.block_until_ready(each(times)), 7)[0] for each in programs
        )
        figure(f"{name}: ratio", both / alone, f"(the fit alone takes {1e3 * alone:.0f} ms)", at_most=2)
        if name == "under-reporting":
            sizes = [
                each.memory_analysis().temp_size_in_bytes
                for each in (programs[1], jax.jit(jax.value_and_grad(longer)).lower(times).compile())
            ]
            figure(
                "working memory with 100 times the steps allowed, over that without", sizes[1] / sizes[0], at_most=1.001
            )


def _batch(name: str, design: dict) -> None:
    model, truth, _ = CASES[name]
    log = truth.simulate(0, units=UNITS, **design)
    gaps, kinds = jax.numpy.asarray(log.gap.reshape(UNITS, -1)), log.kind[: log.longest]

    def compiled(steps: int) -> Any:
        def loglik(gaps: jax.Array) -> jax.Array:
            return jaxrel.estimate(model, jaxrel.Events.from_gaps(gaps, events=kinds), max_steps=steps).loglik

        return jax.jit(jax.vmap(loglik)).lower(gaps).compile()

    compiling, program = timed(lambda: compiled(1500))
    traced, found = timed(lambda: np.asarray(program(gaps)), 5)
    host, fits = timed(lambda: jaxrel.fit(model, log, by="unit"), 5)
    figure(f"{name}: ratio", traced / host, f"({traced:.2f} s, after {compiling:.0f} s of compilation)", at_most=5)
    figure("share no more than 0.001 below the fit", np.mean(found >= fits.loglik - 1e-3), at_least=0.99)
    usual, longer = (each.memory_analysis().temp_size_in_bytes for each in (program, compiled(150_000)))
    figure("working memory with 100 times the steps allowed", longer / usual, f"of {usual / 1e6:.0f} MB", at_most=1.001)


def batches() -> None:
    """jit(vmap(estimate)) on 1,000 units against fit(by="unit"), both at their defaults and once compiled"""
    jax.config.update("jax_enable_x64", True)
    _batch("markov-switching", {"failures": 100})
    _batch("brown-proschan", {"pms": 20, "failures_per_pm": 5})


if __name__ == "__main__":
    run(value_and_gradient, batches)

"""What XLA makes of each model for a described A100: kernel launches and bytes. Nothing is run, so nothing is timed."""

import functools
import re
from collections.abc import Callable

import jax
import numpy as np
from a100 import described
from harness import figure, run, timed

import jaxrel
from jaxrel import BrownProschan, Exponential, Gamma, LogNormal, MarkovSwitching, PowerLaw, UnderReporting, Weibull
from jaxrel.data.groups import Groups
from jaxrel.data.packing import buckets, small_stacks
from jaxrel.fitting.batch import Batch, _state_size
from jaxrel.fitting.problem import Problem
from jaxrel.fitting.program import Resident, chunk_width
from jaxrel.kernels.target import Target, targeting
from jaxrel.solvers.em import AcceleratedEM
from jaxrel.solvers.newton import Newton

LANES = 65_536
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "partition-id"}
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])


def launches(text: str) -> int:
    """Kernels and copies in a compiled module. A loop counts once for each turn; one of unknown length, once."""
    parts = {name: body for name, body in re.findall(r"^((?:ENTRY )?%[\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S)}

    def in_line(line: str) -> int:
        operation = re.search(r" ([a-z][\w-]*)\(", line.partition(" = ")[2])
        if operation is None or operation[1] in FREE or operation[1].endswith("-done"):
            return 0
        if operation[1] not in ("while", "call", "conditional"):
            return 1
        turns = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
        called = [name for name in re.findall(r"%[\w.-]+", line.partition(" = ")[2]) if name in parts]
        if turns:  # XLA counts such a loop's turns on the host
            called = re.findall(r"body=(%[\w.-]+)", line)
        return sum(map(count, called)) * (int(turns[1]) if turns else 1)

    def count(name: str) -> int:
        return sum(map(in_line, parts[name].splitlines()))

    return count(next(name for name in parts if name.startswith("ENTRY")))


def _report(name: str, model: jaxrel.Model, data: jaxrel.Events | jaxrel.Lifetimes, card: Target, **most: int) -> None:
    """Each solver's own program, at the width that a fleet of such groups would get."""
    model, data = model.meet(data)
    problem, groups = Problem.of(model), Groups.of_size(data.size)
    layout = next(buckets(data, groups, model.known_extents(data))).layout
    with jax.enable_x64(True):
        batch = Batch(problem, *small_stacks(data, groups.bounds, layout))
        with targeting(card):
            wanted = chunk_width(LANES, 1, batch.cells, layout)
            solvers = {type(each): each for each in batch.solvers("auto")}
            for kind, step in ((AcceleratedEM, "EM"), (Newton, "Newton")):
                if kind in solvers:
                    program, size = batch._advancing(solvers[kind]), _state_size(problem, solvers[kind])
                    arguments = functools.partial(_arguments, batch, wanted, size)
                    seconds, width = timed(functools.partial(program.width_within_memory, arguments, wanted))
                    compiled, needed = program.executable(*arguments(width))
                    words = f"launches; {width:,} lanes in {needed / 1e9:.2f} GB; compiled in {seconds:.0f} s"
                    figure(f"{name}, {step} step", launches(compiled.as_text()), words, at_most=most.get(step))
                    assert needed <= card.memory


def _arguments(batch: Batch, groups: int, size: int, width: int) -> tuple:
    shaped: Callable = jax.ShapeDtypeStruct
    sample = jax.tree.map(lambda leaf: shaped((groups, *leaf.shape[1:]), leaf.dtype), batch.sample)
    space = batch.problem.space
    return (
        np.zeros(3 + space.size),
        Resident(sample, np.zeros(width, np.int32)),
        shaped((width, size + space.entries), float),
    )


def markov() -> None:
    """100 gaps a unit. A Newton step is the Hessian and all that is done with it."""
    card, log = described(), CHAIN.simulate(0, failures=100)
    _report("2 states, by plain scans", MarkovSwitching(), log, card._replace(kernels=False))
    _report("2 states", MarkovSwitching(), log, card, EM=10, Newton=200)
    for law in (Weibull(), LogNormal(), Gamma()):
        _report(f"2 {law.name} states", MarkovSwitching(2, law), log, card)
    _report("a history of 100,000 gaps", MarkovSwitching(), CHAIN.simulate(0, failures=100_000), card)


def states() -> None:
    """the same with more states"""
    for count in range(3, 17):
        _report(
            f"{count} states", MarkovSwitching(count), CHAIN.simulate(0, failures=100), described(), EM=10, Newton=200
        )


def other_models() -> None:
    """100 lives, or 20 PMs with 5 failures a period"""
    card, parts = described(), Weibull(2, 1).simulate(0, parts=100, until=1.0)
    log = BrownProschan(Weibull(2, 1), 0.5).simulate(0, pms=20, failures_per_pm=5)
    _report("brown-proschan", BrownProschan(), log, card)
    _report("brown-proschan with repairs that renew", BrownProschan(perfect_repair=None), log, card)
    _report("power-law", PowerLaw(), log, card)
    loaded = jaxrel.Lifetimes(parts.time, parts.failed, columns={"load": np.arange(100)})
    laws = (Exponential(), Weibull(), LogNormal(), Gamma(), jaxrel.PiecewiseWeibull(change_points=[0.5]))
    for model in (*laws, UnderReporting(), jaxrel.Regression(Weibull(), "load")):
        _report(model.name, model, loaded, card)


if __name__ == "__main__":
    run(markov, states, other_models)

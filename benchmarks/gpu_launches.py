"""What XLA makes of each model for a described A100: kernel launches and bytes. Nothing is run, so nothing is timed."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
from a100 import described
from harness import figure, run, timed

import jaxrel
from jaxrel import BrownProschan, Exponential, Gamma, LogNormal, MarkovSwitching, PowerLaw, UnderReporting, Weibull
from jaxrel.data.groups import Groups
from jaxrel.data.packing import buckets, small_stacks
from jaxrel.fitting.batch import Batch, _state_size, chunk_width
from jaxrel.fitting.problem import Problem
from jaxrel.models.base.sample import Sample
from jaxrel.runtime.devices import Target, targeting
from jaxrel.runtime.paths import GPU, PATH_WORDS, path_of
from jaxrel.runtime.program import Resident, program
from jaxrel.solvers.em import AcceleratedEM
from jaxrel.solvers.newton import Newton

LANES = 65_536
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "partition-id"}
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
MAINTAINED = BrownProschan(Weibull(2, 1), 0.5).simulate(0, pms=20, failures_per_pm=5)


def launches(text: str) -> int:
    """Kernels and copies in a compiled module. A loop counts once for each turn; one of unknown length, once."""
    parts = dict(re.findall(r"^((?:ENTRY )?%[\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S))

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


def _hessian(problem: Problem, _: None, sample: Sample, lane: jax.Array) -> tuple:
    return problem.derivatives(lane[: problem.space.size], lane[problem.space.size :], sample)


def _report(
    name: str, model: jaxrel.Model, data: jaxrel.Events | jaxrel.Lifetimes, card: Target, **most: float
) -> None:
    """The solvers' own programs for a fleet of such groups, at the width that each would get.

    `most` has the launches allowed for each step; the "GB" for all the lanes; and the "path", by its number.
    """
    model, data = model.meet(data)
    problem, groups = Problem.of(model), Groups.of_size(data.size)
    layout = replace(next(buckets(data, groups, model.known_extents(data))).layout, length=data.rows)
    with jax.enable_x64(True):
        batch, space = Batch(problem, *small_stacks(data, groups.bounds, layout)), problem.space
        with targeting(card):
            solvers, wanted = (
                {type(each): each for each in batch.solvers("auto")},
                chunk_width(LANES, 1, batch.cells, layout),
            )
            work = {
                step: (batch._advancing(solvers[kind]), np.zeros(3 + space.size), _state_size(problem, solvers[kind]))
                for kind, step in ((AcceleratedEM, "EM"), (Newton, "Newton"))
                if kind in solvers
            }
            if "Hessian" in most:
                work["Hessian"] = (program(_hessian, problem), None, space.size)
            for step, (function, shared, size) in work.items():
                arguments = functools.partial(_arguments, shared, batch.sample, wanted, size + space.entries)
                seconds, width = timed(functools.partial(function.width_within_memory, arguments, wanted))
                made = function.executable(*arguments(width))
                words = f"launches for {width:,} lanes; compiled in {seconds:.0f} s"
                figure(f"{name}, {step}", launches(made.compiled.as_text()), words, at_most=most.get(step))
                figure("    memory", made.bytes / 1e9, "GB", at_most=card.memory / 1e9)
                figure("    path", path_of(made), f"({PATH_WORDS[path_of(made)]})", at_most=most.get("path"))
                if "GB" in most:
                    figure(
                        f"    memory for {LANES:,} lanes", made.bytes / 1e9 * LANES / width, "GB", at_most=most["GB"]
                    )


def _arguments(shared: object, sample: Sample, groups: int, size: int, width: int) -> tuple:
    sample = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((groups, *leaf.shape[1:]), leaf.dtype), sample)
    return shared, Resident(sample, np.zeros(width, np.int32)), jax.ShapeDtypeStruct((width, size), float)


def markov() -> None:
    """128 gaps a unit. A step of Newton's method is the Hessian and all that is done with it."""
    card, log = described(), CHAIN.simulate(0, failures=128)
    _report("2 states", MarkovSwitching(), log, card, EM=60, Newton=150, Hessian=150, GB=16, path=GPU)
    for law in (Weibull(), LogNormal(), Gamma()):
        _report(f"2 {law.name} states", MarkovSwitching(2, law), log, card)
    _report("a history of 100,000 gaps", MarkovSwitching(), CHAIN.simulate(0, failures=100_000), card, path=GPU)


def states() -> None:
    """the same with more states"""
    for count in (3, 4, 5, 6, 8, 12, 16):
        _report(f"{count} states", MarkovSwitching(count), CHAIN.simulate(0, failures=128), described())


def maintenance() -> None:
    """20 PMs with 5 failures a period"""
    card = described()
    _report("brown-proschan", BrownProschan(), MAINTAINED, card, EM=200, Newton=200)
    for model in (jaxrel.VirtualAge(), jaxrel.Frailty(PowerLaw())):
        _report(model.describe().title, model, MAINTAINED, card, Newton=200, path=GPU)


def other_models() -> None:
    """100 lives, or the same log"""
    card, parts = described(), Weibull(2, 1).simulate(0, parts=100, until=1.0)
    _report("brown-proschan with repairs that renew", BrownProschan(perfect_repair=None), MAINTAINED, card)
    for model in (PowerLaw(), jaxrel.Frailty(BrownProschan()), jaxrel.Frailty(jaxrel.VirtualAge())):
        _report(model.describe().title, model, MAINTAINED, card)
    loaded = jaxrel.Lifetimes(parts.time, parts.failed, columns={"load": np.arange(100)})
    laws = (Exponential(), Weibull(), LogNormal(), Gamma(), jaxrel.PiecewiseWeibull(change_points=[0.5]))
    for model in (*laws, UnderReporting(), jaxrel.Regression(Weibull(), "load")):
        _report(model.name, model, loaded, card)


if __name__ == "__main__":
    run(markov, maintenance, states, other_models)

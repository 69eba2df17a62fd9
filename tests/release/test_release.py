"""A program written against any release keeps working. Each JSON file here pins one release; see surface.py."""

import json
import shutil
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import pytest
import surface
from jaxrel.core.model import Model
from jaxrel.core.plans import LifePlan
from jaxrel.core.sample import Tally
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxrel
from jaxrel.data.lifetimes import LifeRows

PINS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def corrected(pin):
    """Wald bounds as the default missed their level with few failures, which is a wrong result and no promise."""
    fit = [pin["names"]["jaxrel.Fit"], pin["results"]["fit"]]
    for argument in (each for kind in fit for name in ("confint", "summary") for each in kind["members"][name]):
        argument[2] = "'auto'" if argument[0] == "method" else argument[2]
    pin["flags"]["fit"]["flags"]["--interval"] = "'auto'"
    return pin


def pinned(part):
    return [(name, entry) for pin in map(corrected, PINS.values()) for name, entry in pin[part].items()]


def breaks(old, new):
    """The ways in which a call that suited the signature `old` could fail, or change its meaning, under `new`."""
    if old is None:
        return []
    if new is None:
        return ["it cannot be called"]
    now = {name: (kind, default) for name, kind, default in new}
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    found = ["positions moved"] * (places[1][: len(places[0])] != places[0])
    for name, kind, default in old:
        if kind.startswith("VAR"):
            found += [f"{name} is gone"] * all(kind != other for other, _ in now.values())
        elif name not in now or default not in (None, now[name][1]):
            found.append(f"{name} is gone, or has another default")
    added = now.keys() - {name for name, _, _ in old}
    return found + [f"{n} is required" for n in added if now[n][1] is None and not now[n][0].startswith("VAR")]


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = surface.signature(lambda a, b=1, *, c=2: None)
    assert not breaks(old, surface.signature(lambda a, b=1, d=0, *, e=3, c=2: None))
    for new in (lambda a, b=1: 0, lambda a, b=2, *, c=2: 0, lambda a, *, b=1, c=2: 0, lambda a, b=1, *, c=2, d: 0):
        assert breaks(old, surface.signature(new))


def check_members(name, old, new):
    for member, signature in old.items():
        assert member in new, f"{name}.{member} is gone"
        assert not breaks(signature, new[member]), f"{name}.{member}"


def test_names_signatures_and_members():
    now = surface.names(bool)
    for name, old in pinned("names"):
        assert not breaks(old["signature"], now[name]["signature"]), name
        check_members(name, old["members"], now[name]["members"])


def test_what_calls_return():
    now = surface.result_members(bool)
    for name, old in pinned("results"):
        check_members(name, old["members"], now[name]["members"])
        assert old["fields"] == now[name]["fields"], f"{name} no longer unpacks as it did"
        assert set(old.get("columns", [])) <= set(now[name].get("columns", [])), name


def test_commands_and_flags():
    now = surface.flags()
    for command, old in pinned("flags"):
        assert now[command]["arguments"] == old["arguments"], command
        assert old["flags"].items() <= now[command]["flags"].items(), command


@pytest.mark.slow
def test_json_keys_and_table_columns():
    now = surface.outputs()
    for command, old in pinned("outputs"):
        assert set(old["keys"]) <= set(now[command]["keys"]), command
        assert [name for name in now[command]["columns"] if name in old["columns"]] == old["columns"], command


def changed_examples():
    """Those that still stand in today's manual are run by its own test."""
    now = surface.examples()
    return [
        pytest.param(page, id=name)
        for name, page in pinned("examples")
        if name == "data" or any(page[part] != now.get(name, {}).get(part) for part in ("commands", "python"))
    ]


@pytest.mark.parametrize("page", changed_examples())
@pytest.mark.slow
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(
        surface.ROOT / "jaxrel/datasets", tmp_path / "jaxrel/datasets", ignore=shutil.ignore_patterns("*.py")
    )
    monkeypatch.chdir(tmp_path)
    for name, content in page.get("files", {}).items():
        (tmp_path / name).write_text(content)
    for command in page["commands"]:
        surface.run(command)
    variables = {}
    for block in page["python"]:
        exec(block, variables)
    pyplot.close("all")


class Hooked(Model):
    """Exponential lives, written with the hooks that eb2d2e0 documents."""

    reads: ClassVar[type] = jaxrel.Lifetimes
    rate: float | None = None

    def prepare(self, rows, layout):
        return rows

    def block_loglik(self, block):
        return jnp.sum(block.weight * (block.failed * jnp.log(self.rate) - self.rate * block.time))

    def tally(self, block):
        sums = {"failures": block.weight * block.failed, "exposure": block.weight * block.time}
        return Tally({name: each.sum() for name, each in (sums | {"observations": block.weight}).items()}, {})

    def start(self, tally, space):
        return {"rate": 1 / tally.sums["exposure"]}

    def em(self, space, layout):
        return "on request"

    def statistics(self, block, space):
        return self.block_loglik(block), self.tally(block).sums

    def maximize(self, statistics, space):
        return {"rate": statistics["failures"] / statistics["exposure"]}

    def design(self, parts):
        return LifePlan.of(parts, None)

    def design_like(self, data):
        return LifePlan.like(data)

    def draw(self, key, plan, capacity):
        life = jax.random.exponential(key, plan.until.shape) / self.rate
        return LifeRows(jnp.minimum(life, plan.until), life <= plan.until, jnp.ones_like(life))

    def residuals(self, block):
        return self.rate * block.time, block.failed, block.weight


def test_a_model_written_with_the_released_hooks_keeps_working(tmp_path):
    parts = Hooked(0.5).simulate(0, parts=32)
    for method in ("auto", "em"):
        fit = jaxrel.fit(Hooked(), parts, method=method)
        assert_allclose([fit.params["rate"], fit.stderr["rate"] * 32**0.5], 1 / parts.time.mean(), rtol=1e-6)
    assert 0 < jaxrel.compare([Hooked()], parts, replications=19).table["fit_p"][0] <= 1
    fit.save(tmp_path / "fit.jaxrel")
    assert jaxrel.load(tmp_path / "fit.jaxrel").params == fit.params

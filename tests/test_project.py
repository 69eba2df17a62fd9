"""The package as a whole: its layers, its public names, and its wheel."""

import ast
import graphlib
import inspect
import os
import re
import subprocess
import sys
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxrel
from jaxrel import aliases

ROOT = Path(__file__).parents[1]
LAYERS = re.findall(
    r"\S+",
    """errors aliases arrays runtime kernels data wording solvers io models.base laws models report.prose fitting
    inference bayes forecasting results selection studies decisions systems datasets plot report planning auto testing
    cli __main__""",
)


def layer(module):
    return LAYERS.index(max((each for each in LAYERS if f"{module}.".startswith(f"jaxrel.{each}.")), key=len))


def run_time_nodes(node):
    """Annotations may name a class that stands above."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and getattr(child.test, "id", None) == "TYPE_CHECKING"):
            yield from (child, *run_time_nodes(child))


def imports():
    """For each module, the modules of the package that it imports anywhere, even inside a function."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "jaxrel").rglob("*.py")}
    for module, path in paths.items():
        found = set()
        for node in run_time_nodes(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
                for alias in node.names:
                    found.add(
                        next(
                            m
                            for m in (f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base, f"{base}.__init__")
                            if m in paths
                        )
                    )
        if module != "jaxrel.__init__":
            yield module, found - {"jaxrel.__init__"}


def test_a_folder_imports_only_earlier_ones_and_no_import_forms_a_circle():
    graph = dict(imports())
    for module, needed in graph.items():
        assert all(layer(each) <= layer(module) for each in needed), module
        assert ".kernels." not in module or all(re.search("kernels|runtime.devices", each) for each in needed)
    graphlib.TopologicalSorter(graph).prepare()


PACKAGES = (jaxrel, jaxrel.kernels, jaxrel.datasets, jaxrel.plot, jaxrel.testing)
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
SOURCES = {path.relative_to(ROOT / "jaxrel"): path.read_text() for path in (ROOT / "jaxrel").rglob("*.py")}


def test_public_names_are_in_the_manual():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert not [name for name in PUBLIC if name not in manual]


def test_docstrings_name_the_arguments_and_the_result():
    classes = [each for each in PUBLIC.values() if inspect.isclass(each)]
    members = [getattr(kind, name, None) for kind in classes for name in dir(kind) if not name.startswith("_")]
    functions = [getattr(p, name) for p in PACKAGES for name in p.__all__] + members
    assert all(inspect.getdoc(each) for each in [*classes, *(m for m in members if isinstance(m, property))])
    for function in (
        f for f in filter(callable, functions) if inspect.isroutine(f) and "jaxrel" in getattr(f, "__module__", "")
    ):
        text, signature = inspect.getdoc(function), inspect.signature(function)
        assert text and (signature.return_annotation is None or re.search("(?i)returns|yields", text)), function
        if function.__doc__:  # an override without one may rename its arguments
            assert all(name in text for name in signature.parameters if name != "self"), function


def probes(source):
    """The lines that test for a particular model, or feel for its members."""
    kinds = [each for each in PUBLIC.values() if inspect.isclass(each) and issubclass(each, jaxrel.Model)]
    particular = {kind.__name__ for kind in kinds} - {"Model"}
    members = {name for kind in kinds for name in (*dir(kind), *kind.__dataclass_fields__)}
    words = {kind.name for kind in kinds} | {name for kind in kinds for name in kind.__dataclass_fields__} | particular
    for node in ast.walk(ast.parse(source)):
        names = (
            {getattr(each, "id", getattr(each, "attr", None)) for each in ast.walk(node)}
            if isinstance(node, ast.Call | ast.Compare)
            else set()
        )
        texts = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)} if names else set()
        called = getattr(getattr(node, "func", None), "id", None)
        testing = called in ("isinstance", "issubclass") or isinstance(node, ast.Compare)
        if testing and (
            names & particular or (texts & words - {"independent"} and names & {"name", "model", "labels", "__name__"})
        ):
            yield node.lineno
        if called in ("getattr", "hasattr") and texts & members:
            yield node.lineno


def test_nothing_outside_the_models_knows_a_particular_one():
    lines = ["isinstance(m, jaxrel.Law)", "type(m) is Weibull", "getattr(m, 'base', m)", "m.name in ('gamma',)", "m.x"]
    assert sorted(probes("\n".join(lines))) == [1, 2, 3, 4]
    outside = {path: text for path, text in SOURCES.items() if not {"models", "laws", "prose"} & {*path.parts}}
    assert not [(str(path), line) for path, text in outside.items() for line in probes(text)]


def test_a_model_stays_small_and_the_package_uses_no_released_name():
    released = {old for table in aliases.MEMBERS.values() for old, _ in aliases._pairs(table)}
    assert len([name for name in dir(jaxrel.Model) if name[0] != "_" and name not in released]) <= 65
    present = {new.rpartition(".")[2] for table in aliases.MEMBERS.values() for _, new in aliases._pairs(table)}
    ordinary = {"minimal", "of_units", "own", "longer", "maximize"}  # other things have these names
    gone = re.compile(rf"\.({'|'.join(released - present - ordinary)})\(")
    assert not [str(path) for path, text in SOURCES.items() if gone.search(text)]


def test_a_model_that_lacks_a_member_is_refused_when_it_is_made():
    for base, lacks in ((jaxrel.Model, "block_loglik"), (jaxrel.Law, "hazard"), (jaxrel.Process, "cumulative_hazard")):
        with pytest.raises(TypeError, match=lacks):
            type(base)("Incomplete", (base,), {"reads": jaxrel.Lifetimes})()


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout_and_changes_no_jax_setting(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "import jax; before = dict(jax.config.values); from jaxrel import *; import jaxrel.cli, jaxrel.plot;"
        "assert 'site' in jaxrel.__file__ and not jax.live_arrays() and before.items() <= jax.config.values.items();"
        "assert jaxrel.datasets.calvin().size == 49; jaxrel.cli.main(['demo', '--units', '50', '--failures', '32'])"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert "50 fits took" in subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env, text=True)

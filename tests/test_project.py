"""The package as a whole: its layers, its public names, and its wheel."""

import ast
import graphlib
import os
import subprocess
import sys
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import jaxrel

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "kernels", "solvers", "data", "io", "core", "laws", "models", "fitting", "inference", "analysis"]
LAYERS += ["decisions", "datasets", "plot", "cli", "__main__"]


def imports():
    """For each module, the modules of the package that it imports anywhere, even inside a function."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "jaxrel").rglob("*.py")}
    for module, path in paths.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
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
        layer = LAYERS.index(module.split(".")[1])
        assert all(LAYERS.index(each.split(".")[1]) <= layer for each in needed), module
        assert ".kernels." not in module or all(".kernels." in each for each in needed)
    graphlib.TopologicalSorter(graph).prepare()


def test_public_names_exist_and_are_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for package in (jaxrel, jaxrel.kernels, jaxrel.datasets, jaxrel.plot):
        for name in package.__all__:
            assert getattr(package, name).__doc__ and name in manual, name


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

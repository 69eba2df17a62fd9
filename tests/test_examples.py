"""Every notebook, and every Python block and jaxrel command in the README and the docs, runs as written.

A page shows all that its Python prints, and may show lines of what a command prints.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path

import jax
import nbformat
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if re.search("```python|^jaxrel ", path.read_text(), re.M)
]
QUICK_PAGES = ("command-line", "fitting")


@pytest.fixture(autouse=True)
def precision_as_it_was():
    """An example may turn on float64 for the whole process."""
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


def run_cells(cells, path, outputs=None):
    """`outputs` has what the page shows a cell to print."""
    names = {}
    for cell in cells:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell, str(path), "exec"), names)
        assert outputs is None or printed.getvalue().split() == outputs.get(cell, "").split()
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    run_cells([cell.source for cell in notebook.cells if cell.cell_type == "code"], path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "path", [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem not in QUICK_PAGES)) for p in PAGES]
)
def test_page(path, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = path.read_text().replace("\\\n", "")
    for name, content in re.findall(r'```\w+ title="(.*?)"\n(.*?)```', text, re.S):
        Path(name).write_text(content)
    for block, excerpt in re.findall(r"```sh\n([^`]*)```(?:\n```text\n([^`]*)```)?", text):
        outputs = [cli(*shlex.split(each, comments=True)) for each in re.findall(r"^jaxrel (.*)", block, re.M)]
        assert all(each.out or each.err for each in outputs)
        printed = " ".join(word for each in outputs for word in (each.err + each.out).split())
        for line in excerpt.splitlines():
            assert " ".join(line.split()) in printed
    outputs = dict(re.findall(r"```python[^\n]*\n([^`]*)```\n```text\n([^`]*)```", text))
    run_cells(re.findall(r"```python[^\n]*\n(.*?)```", text, re.S), path, outputs)


def test_the_tutorials_model_is_short():
    source = re.search(
        r'```python title="log_linear.py"\n(.*?)```', (ROOT / "docs/your-own-model.md").read_text(), re.S
    )
    assert source[1].count("\n") < 80 and not re.search(r"(from|import) jaxrel\.", source[1])


def test_the_examples_are_written_and_replace_nothing(cli, tmp_path):
    listed = cli("examples", tmp_path / "new").out.split()
    assert listed == cli("examples", tmp_path / "new").out.split() and len(listed) == 10
    assert all(Path(each).read_bytes() == (ROOT / "jaxrel/datasets" / Path(each).name).read_bytes() for each in listed)
    Path(listed[0]).write_text("mine")
    assert listed[0] in cli("examples", tmp_path / "new", code=2).err and Path(listed[0]).read_text() == "mine"
    assert "cannot write" in cli("examples", listed[0], code=2).err

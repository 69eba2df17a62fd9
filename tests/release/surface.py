"""What a release offers to programs, as plain records.

To pin a release, check it out and run `python tests/release/surface.py > tests/release/COMMIT.json`. A pin is never
rewritten.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import shlex
import tempfile
from pathlib import Path

import polars as pl
import typer.main

import jaxrel
import jaxrel.cli

ROOT = Path(__file__).parents[2]
PACKAGES = ("jaxrel", "jaxrel.kernels", "jaxrel.datasets", "jaxrel.plot")
CHAIN = "markov-switching --fix rate=0.1,0.01 --fix 'transition=0.1,0.9;0.9,0.1' --fix initial=stationary"
WEIBULL = "--fix shape=2 --fix scale=100"
REPAIR = (
    "--count-mean 0.1 --shape-mean 1.62 --shape-sd 0.14 --replacement 9 --failure-cost 10 --replacement-cost 75 "
    "--exponent 2"
)
SIMULATED = {
    "chain": f"{CHAIN} --units 2 --failures 32 --recorded 0",
    "named": f"{CHAIN} --units 2 --failures 32 --recorded 0.5",
    "pm": f"brown-proschan {WEIBULL} --fix perfect_pm=0.5 --units 4 --pms 7 --failures-per-pm 3",
    "aging": "power-law --fix shape=2 --fix scale=2 --units 3 --until 6",
    "parts": f"weibull {WEIBULL} --parts 32 --until 150",
    "reports": f"under-reporting {WEIBULL} --fix reporting=0.5 --parts 200 --until 250",
}
COMMANDS = [
    "fit weibull parts.csv --save parts.jaxrel",
    "fit markov-switching chain.csv --by unit --save chain.jaxrel",
    "fit brown-proschan pm.csv --save pm.jaxrel",
    "fit power-law aging.csv --save aging.jaxrel",
    "fit under-reporting reports.csv --save reports.jaxrel",
    "fit weibull loads.csv --covariates load",
    "predict parts.jaxrel --at 50 --b-life 10",
    *(f"predict {name}.jaxrel --horizon 10" for name in ("parts", "chain", "pm", "aging", "reports")),
    "select chain.csv --by unit --max-states 2 --replications 19",
    "compare parts.csv weibull exponential --replications 19",
    f"decide aging.csv {REPAIR}",
    f"decide aging.csv --by unit {REPAIR}",
    "decide parts.csv --policy replacement --planned-cost 1 --failure-cost 9",
    f"study weibull {WEIBULL} --parts 32 --replications 8",
]


def signature(function):
    """[name, kind, default or None] for each parameter."""
    with contextlib.suppress(TypeError, ValueError):
        return [
            [p.name, p.kind.name, None if p.default is p.empty else re.sub(r"(?s)^Labels\(.*", "...", repr(p.default))]
            for p in inspect.signature(function).parameters.values()
            if p.name != "self"
        ]
    return None


def members(value, wanted):
    """The signature of each wanted method, and None for each wanted attribute."""
    kind = value if isinstance(value, type) else type(value)
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in sorted({*dir(value), *fields}):
        if (
            not name.startswith("_")
            and wanted(name)
            and not (issubclass(kind, tuple | dict) and name in dir(()) + dir({}))
        ):
            member = getattr(kind, name, None)
            found[name] = signature(member) if inspect.isroutine(member) else None
    return found


def names(wanted):
    found = {}
    for package in PACKAGES:
        module = __import__(package, fromlist=["__all__"])
        for name in module.__all__:
            value = getattr(module, name)
            inside = members(value, wanted) if isinstance(value, type) and name != "InputError" else {}
            found[f"{package}.{name}"] = {"signature": signature(value), "members": inside}
    return found


def results():
    """One of each kind of object that the public calls return."""
    law, parts = jaxrel.Weibull(2.0, 100.0), jaxrel.datasets.calvin()
    maintained = jaxrel.BrownProschan(law, 0.5)
    log, fit = maintained.simulate(0, units=2, pm_times=[100], until=200), jaxrel.fit(jaxrel.Weibull(), parts)
    posterior = jaxrel.PowerLawPrior.from_moments(0.1, 1.62, 0.14).update(jaxrel.datasets.feedwater_pump())
    chain = jaxrel.MarkovSwitching(2, jaxrel.Exponential([0.1, 0.01]), [[0.5, 0.5]] * 2, [0.5, 0.5])
    stages, kernel = jaxrel.PhaseType(1.0, [0, 0.5, 0.5]), (chain.initial, chain.transition, -chain.transition)
    return {
        "fit": fit,
        "labels": parts.labels,
        "confint": fit.confint(),
        "b_life": fit.b_life(),
        "estimate": jaxrel.estimate(jaxrel.Exponential(), parts),
        "trend_test": jaxrel.trend_test(log),
        "select_states": jaxrel.select_states(log, method="bic", max_states=1),
        "compare": jaxrel.compare([jaxrel.Weibull()], parts, replications=0),
        "kaplan_meier": jaxrel.kaplan_meier(parts),
        "mean_cumulative": jaxrel.mean_cumulative(log),
        "current_age": maintained.current_age(log),
        "next_failure": chain.next_failure(log),
        "forecast": jaxrel.UnderReporting(law, 0.5).forecast(parts, 1.0),
        "best_interval": jaxrel.best_interval(law, 1, 9),
        "posterior": posterior,
        "decide": posterior.decide(None, 9000, 1, 7, 2),
        "best_repair": jaxrel.best_repair(5.0, 1, 7, 2),
        "difference": jaxrel.difference(stages, stages),
        "markov_filter": jaxrel.kernels.markov_filter(*kernel),
        "markov_smoother": jaxrel.kernels.markov_smoother(*kernel),
    }


def result_members(wanted):
    found = {}
    for name, value in results().items():
        found[name] = {"members": members(value, wanted), "fields": list(getattr(value, "_fields", []))}
        if hasattr(value, "to_frame"):
            found[name]["columns"] = value.to_frame().columns
    return found


def flags():
    """For each command, its positional arguments in order, and each flag's default."""
    return {
        name: {
            "arguments": sum(p.param_type_name == "argument" and p.required for p in command.params),
            "flags": {p.opts[0]: repr(p.default) for p in command.params if p.param_type_name == "option"},
        }
        for name, command in typer.main.get_command(jaxrel.cli.app).commands.items()
    }


def run(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            jaxrel.cli.main(shlex.split(command))
        except SystemExit as ended:
            assert not ended.code, f"jaxrel {command}: {err.getvalue()}"
    return out.getvalue()


def keys(value, path=""):
    if isinstance(value, dict):
        return {key for name, each in value.items() for key in {f"{path}/{name}"} | keys(each, f"{path}/{name}")}
    return {key for each in value for key in keys(each, path)} if isinstance(value, list) else set()


def outputs():
    """The JSON keys and table columns that the commands write."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, arguments in SIMULATED.items():
            run(f"simulate {arguments} --out {name}.csv")
            found[f"simulate {name}"] = {"keys": [], "columns": pl.read_csv(f"{name}.csv").columns}
        pl.read_csv("parts.csv").with_columns(load=pl.int_range(pl.len()) % 3).write_csv("loads.csv")
        for command in COMMANDS:
            printed = json.loads(run(f"{command} --json --out table.csv"))
            found[command] = {"keys": sorted(keys(printed)), "columns": pl.read_csv("table.csv").columns}
    return found


def examples():
    """The commands and Python of each page of the manual, and the code of each notebook."""
    found = {}
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        text = path.read_text().replace("\\\n", "")
        shell = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.S))
        commands = [each.split("#")[0] for each in re.findall(r"^jaxrel (.*)", shell, re.M)]
        found[path.stem] = {"commands": commands, "python": re.findall(r"```python\n(.*?)```", text, re.S)}
        found[path.stem]["files"] = dict(re.findall(r'```\w+ title="(.*?)"\n(.*?)```', text, re.S))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
        found[path.stem] = {"commands": [], "python": ["".join(cell["source"]) for cell in cells]}
    return {name: page for name, page in found.items() if any(page.values())}


if __name__ == "__main__":
    pages = examples()
    code = re.findall(r"`([^`]+)`", "".join(p.read_text() for p in (ROOT / "README.md", *ROOT.glob("docs/*.md"))))
    documented = set(re.findall(r"\w+", " ".join([*code, *(c for page in pages.values() for c in page["python"])])))
    record = {
        "names": names(documented.__contains__),
        "results": result_members(documented.__contains__),
        "flags": flags(),
        "outputs": outputs(),
        "examples": pages,
    }
    lines = (
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for part, entries in record.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")

"""Rerun every simulation table of the papers (the printed figures are in `published/`), and print Markdown.

A cell reads "printed / ours". It is bold if the two differ by more than three Monte Carlo errors of their
difference plus the printed rounding.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import under_reporting_peer
from harness import run

import jaxrel
from jaxrel import BrownProschan, Exponential, MarkovSwitching, UnderReporting, Weibull

REPLICATIONS = 2000
FIELD = {"parts": 1000, "until": 5.0}
Cell = tuple[float, float, float]  # printed, ours, and the difference that chance and rounding allow


def _printed(name: str) -> Iterator[dict]:
    return pl.read_csv(Path(__file__).parent / "published" / f"study_{name}.csv", infer_schema_length=None).iter_rows(
        named=True
    )


def _study(truth: Any, design: dict, model: Any = None, **options: Any) -> dict[str, dict]:
    table = jaxrel.study(truth, design, model, replications=REPLICATIONS, interval=None, **options)
    return {row["parameter"]: row for row in table.iter_rows(named=True)}


def _cell(printed: float, ours: dict, their_replications: int, rounding: float) -> Cell:
    return printed, ours["mean"], 3 * ours["sd"] * np.sqrt(1 / their_replications + 1 / ours["fits"]) + rounding


def _agrees(cell: Cell) -> bool:
    return abs(cell[0] - cell[1]) <= cell[2]


def _show(header: list[str], rows: list[list]) -> None:
    def text(cell: Any) -> str:
        if not isinstance(cell, tuple):
            return "" if cell is None else f"{cell:g}" if isinstance(cell, float) else str(cell)
        pair = f"{cell[0]:g} / {cell[1]:.4g}"
        return pair if _agrees(cell) else f"**{pair}**"

    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(text, row)) + " |")
    cells = [cell for row in rows for cell in row if isinstance(cell, tuple) and np.isfinite(cell[2])]
    print(f"\n{sum(map(_agrees, cells))} of {len(cells)} means agree.\n", flush=True)


def _chain(rates: list[float], first: float, second: float) -> MarkovSwitching:
    return MarkovSwitching(2, Exponential(rates), [[first, 1 - first], [1 - second, second]], [0.0, 1.0])


def markov_switching() -> None:
    """Baek, Lim and Lie; EM from the truth"""
    rows, labels = [], {"rate1": "rate[0]", "rate2": "rate[1]", "stay1": "transition[0,0]", "stay2": "transition[1,1]"}
    for row in _printed("markov_switching"):
        truth = _chain([row["true_rate1"], row["true_rate2"]], row["true_stay"], row["true_stay"])
        # EM never leaves a zero, so started at the truth it keeps the first state, and a staying probability of 0.
        model = MarkovSwitching(initial=truth.initial, transition=truth.transition if row["true_stay"] == 0 else None)
        ours = _study(truth, {"failures": row["failures"]}, model, from_truth=True)
        cells = [
            _cell(row[name], ours[label], 100, 5e-5) if label in ours else (row[name], 0.0, 0.0)
            for name, label in labels.items()
        ]
        spread = (row["sd_rate1"], ours["rate[0]"]["sd"], np.inf)
        rows.append([row["table"], row["failures"], row["true_rate2"], row["true_stay"], *cells, spread])
    _show(
        [
            "table",
            "failures",
            "true rate 2",
            "true staying",
            "rate 1",
            "rate 2",
            "staying 1",
            "staying 2",
            "sd of rate 1",
        ],
        rows,
    )


def state_count() -> None:
    """Baek, Lim and Lie; the share of samples in which the published test keeps one state, with EM from the truth"""
    from scipy import special

    from jaxrel.selection.tests import published_statistic

    @functools.cache
    def statistics(first: float, second: float, rate: float, failures: int) -> np.ndarray:
        truth = _chain([1.0, rate], first, second)
        model = MarkovSwitching(initial=truth.initial, transition=truth.transition if first == second == 0 else None)
        data = truth.simulate(0, units=REPLICATIONS, failures=failures)
        return published_statistic(jaxrel.fit(model, data, by="unit", start=truth, starts=1))

    rows: dict[tuple, list] = {}
    for row in _printed("state_count"):
        ours = 1 - np.mean(
            statistics(row["stay1"], row["stay2"], row["rate2"], row["failures"]) > special.chdtri(1, row["level"])
        )
        middle = (row["share_choosing_one_state"] + ours) / 2
        cell = (
            row["share_choosing_one_state"],
            round(ours, 2),
            3 * np.sqrt(middle * (1 - middle) * (0.01 + 1 / REPLICATIONS)) + 0.01,
        )
        rows.setdefault((row["level"], row["stay1"], row["stay2"]), []).append(cell)
    header = [f"n = {n}, rate 2 = {rate}" for n in (10, 50, 100) for rate in (0.1, 0.5)]
    _show(["level", "staying 1", "staying 2", *header], [[*key, *cells] for key, cells in rows.items()])


def brown_proschan() -> None:
    """Lim; each period ends at its r-th failure, and "naive" takes every PM as perfect"""
    rows = []
    for row in _printed("brown_proschan"):
        truth = BrownProschan(Weibull(row["true_shape"], 1.0), row["true_perfect_pm"])
        design = {"pms": row["pms"], "failures_per_pm": row["failures_per_period"]}
        ours, naive = (
            _study(truth, design, BrownProschan(perfect_pm=p), starts=1 if truth.perfect_pm else 2) for p in (None, 1.0)
        )
        cells = [_cell(row[f"naive_{name}"], naive[name], 1000, 0.005) for name in ("scale", "shape")]
        cells += [_cell(row[name], ours[name], 1000, 0.005) for name in ("scale", "shape", "perfect_pm")]
        spread = (row["cv_perfect_pm"], round(ours["perfect_pm"]["sd"] / ours["perfect_pm"]["mean"], 2), np.inf)
        rows.append([row["table"], *design.values(), row["true_shape"], row["true_perfect_pm"], *cells, spread])
    _show(
        ["table", "PMs", "r", "true shape", "true p", "naive scale", "naive shape", "scale", "shape", "p", "cv of p"],
        rows,
    )
    truth = BrownProschan(Weibull(2.0, 1.0), 0.0)
    for name, model in (("With one start", BrownProschan()), ("With p held at 0", BrownProschan(perfect_pm=0.0))):
        ours = _study(truth, {"pms": 20, "failures_per_pm": 5}, model, starts=1)
        print(f"{name}, the row with p = 0 has scale {ours['scale']['mean']:.3f}, shape {ours['shape']['mean']:.3f}.\n")


@functools.cache
def _field_study(reporting: float, how: str, several: bool) -> dict[str, dict]:
    share = [0.3, 0.7] if several else None
    truth = UnderReporting(Weibull(3.0, (np.array([0.05, 0.1]) if several else 0.05) ** (-1 / 3)), reporting, share)
    model = (
        Weibull() if how == "ignored" else UnderReporting(reporting=reporting if how == "known" else None, share=share)
    )
    quantities = {
        f"coefficient{end}": lambda p, n=n: (p["scale"] ** -p["shape"]).reshape(len(p["scale"]), -1)[:, n]
        for n, end in enumerate(["[0]", "[1]"] if several else [""])
    }
    return _study(truth, FIELD, model, quantities=quantities, starts=1)


def under_reporting() -> None:
    """Kim and Lie; 1,000 parts watched to age 5"""
    rows = []
    for row in _printed("under_reporting"):
        several = row["share"] < 1
        ours, end = _field_study(row["true_reporting"], row["reporting_is"], several), f"[{row['cause'] - 1}]" * several
        cells = [
            None if row[name] is None else _cell(row[name], ours[name + end], 100, 5e-6)
            for name in ("coefficient", "shape", "reporting")
        ]
        rows.append([row["table"], row["cause"], row["true_reporting"], row["reporting_is"], *cells])
    _show(["table", "cause", "true reporting", "reporting is", "coefficient", "shape", "reporting"], rows)


def under_reporting_comparison() -> None:
    """Kim and Lie; the same, beside a fit that ignores unreported failures"""
    rows = []
    for row in _printed("under_reporting_comparison"):
        ours = _field_study(row["true_reporting"], row["reporting_is"], False)
        rows.append(
            [
                row["true_reporting"],
                row["reporting_is"],
                *(_cell(row[name], ours[name], 100, 5e-6) for name in ("coefficient", "shape")),
            ]
        )
    _show(["true reporting", "reporting is", "coefficient", "shape"], rows)


def _field_cells() -> Iterator[tuple[dict, str, dict, np.ndarray]]:
    """Each printed mean of Kim and Lie: its row, its column, our study's row, and the peer's estimates."""
    for table in ("under_reporting", "under_reporting_comparison"):
        for row in _printed(table):
            several, cause = row.get("share", 1) < 1, row.get("cause", 1) - 1
            design = (row["true_reporting"], row["reporting_is"], several)
            for n, name in enumerate(("coefficient", "shape", "reporting")):
                if row.get(name) is not None:
                    ours = _field_study(*design)[name + f"[{cause}]" * several]
                    yield row, name, ours, under_reporting_peer.study(*design)[:, n, cause]


def under_reporting_differences() -> None:
    """Kim and Lie's tables again, simulated and fitted by NumPy and SciPy alone"""
    peer_agrees, peer_differs_too, distances = [], [], []
    for row, name, ours, estimates in _field_cells():
        peer = {"mean": estimates.mean(), "sd": estimates.std(ddof=1), "fits": len(estimates)}
        peer_agrees.append(_agrees(_cell(ours["mean"], peer, ours["fits"], 0)))
        if not _agrees(_cell(row[name], ours, 100, 5e-6)):
            peer_differs_too.append(not _agrees(_cell(row[name], peer, 100, 5e-6)))
            if row["reporting_is"] != "ignored":
                distances.append(np.abs(np.array([row[name], ours["mean"]]) - ours["truth"]) / (ours["sd"] / 10))
    print(f"The peer agrees with jaxrel on {sum(peer_agrees)} of {len(peer_agrees)} means.")
    print(f"{len(peer_differs_too)} printed means differ from jaxrel's; {sum(peer_differs_too)} from the peer's too.")
    for whose, each in zip(("printed", "jaxrel's"), np.transpose(distances), strict=True):
        print(f"From the truth, in errors of a mean of 100, {whose}: {each.min():.1f} to {each.max():.1f}.")

    # Both fits see the same samples, so their difference is free of the luck of the paper's samples.
    printed = {(row["true_reporting"], row["reporting_is"]): row for row in _printed("under_reporting_comparison")}
    for reporting in (0.5, 0.7, 0.9):
        known, estimated = (
            under_reporting_peer.study(reporting, how, False)[:, 1, 0] for how in ("known", "estimated")
        )
        gap = printed[reporting, "known"]["shape"] - printed[reporting, "estimated"]["shape"]
        print(
            f"Reporting {reporting}, shape when known less shape when estimated: printed {gap:.4f}, peer "
            f"{np.mean(known - estimated):.4f}; the error of a mean of 100 is {np.std(known - estimated) / 10:.4f}."
        )


if __name__ == "__main__":
    run(
        markov_switching,
        state_count,
        brown_proschan,
        under_reporting,
        under_reporting_comparison,
        under_reporting_differences,
    )

"""The tables and the work-precision plot."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from .stacks import Cost
from .timing import Measurement

SOLVE, ADAPT, GRID, SOBOL, KRONECKER = METHODS = (
    "chaosfem solve",
    "chaosfem adapt",
    "Sparse grid",
    "Sobol",
    "SciPy Kronecker",
)
_MARKS = {"measured": "", "extrapolated": "≈ ", "capped": "> "}


@dataclass(frozen=True)
class Outcome:
    title: str
    accuracies: tuple[float, ...]
    measurements: dict[str, list[Measurement]]
    """By method, one for each accuracy."""
    costs: dict[str, Cost]
    notes: list[str]


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in [names, ["---"] * len(names), *rows])


def _figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _power(accuracy: float) -> str:
    return f"{accuracy:.0e}".replace("e-0", "e-")


def _speed_up(peer: float, ours: float) -> str:
    return f"{peer / ours:.1f}×" if peer >= ours else f"{peer / ours:.2f}× (loss)"


def markdown(outcomes: list[Outcome]) -> str:
    times, settings = [], []
    for outcome in outcomes:
        for k, accuracy in enumerate(outcome.accuracies):
            row, label = {name: outcome.measurements[name][k] for name in METHODS}, [outcome.title, _power(accuracy)]
            peer = min(row[GRID].seconds, row[SOBOL].seconds)
            cells = [_MARKS[own.kind] + _figures(1e3 * own.seconds) for own in row.values()]
            times.append([*label, *cells, _speed_up(peer, row[SOLVE].seconds), _speed_up(peer, row[ADAPT].seconds)])
            settings.append([*label, *(own.setting for own in row.values())])
    parts = list(outcomes[0].costs)
    costs = [
        [outcome.title, *(f"{1e3 * c.set_up:.0f} + {_figures(1e3 * c.sample)} N" for c in outcome.costs.values())]
        for outcome in outcomes
    ]
    sections = [
        "## Milliseconds to the same accuracy",
        _table(["Problem", "Accuracy", *METHODS, "Speed-up of solve", "Speed-up of adapt"], times),
        "Speed-ups are against the faster of the sparse grid and Sobol. ≈ is extrapolated, and > was stopped there.",
        "## The cheapest settings",
        _table(["Problem", "Accuracy", *METHODS], settings),
        "## The sampling peers' assemblers and solvers: milliseconds for N samples on one core",
        _table(["Problem", *parts], costs),
        "## Checks",
        "\n".join(f"- {outcome.title}: {'; '.join(outcome.notes)}." for outcome in outcomes),
    ]
    return "\n\n".join(sections) + "\n"


def plot(outcomes: list[Outcome], path: Path) -> None:
    figure = Figure(figsize=(max(3.3 * len(outcomes), 6), 4.2), layout="constrained")
    panels = figure.subplots(1, len(outcomes), sharex=True, sharey=True, squeeze=False)[0]
    styles = [("#0072b2", "o"), ("#56b4e9", "s"), ("#d55e00", "^"), ("#e69f00", "v"), ("#777777", "D")]
    for axes, outcome in zip(panels, outcomes, strict=True):
        for method, (colour, marker) in zip(METHODS, styles, strict=True):
            reached = [own for own in outcome.measurements[method] if own.kind != "capped"]
            errors, seconds = [own.error for own in reached], [own.seconds for own in reached]
            axes.loglog(errors, seconds, color=colour, marker=marker, label=method)
            for own in reached:
                if own.kind == "extrapolated":
                    axes.plot(own.error, own.seconds, color=colour, marker=marker, markerfacecolor="white")
        axes.set_title(outcome.title)
        axes.set_xlabel("Relative error in mean and std")
        axes.grid(alpha=0.3)
    panels[0].invert_xaxis()
    panels[0].set_ylabel("Seconds (hollow: extrapolated)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5 if panels[1:].size else 3)
    figure.savefig(path, dpi=150)

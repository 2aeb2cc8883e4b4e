"""Tables and plots of the rows that ``random_plants`` writes."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lmi_design._numerics.values import Array

from .common import table

Row = dict[str, str]
SCENARIOS = {
    "free": "Without limits",
    "limited": "With limits",
    "subsets": "Against any subset",
    "margin": "With a disk margin",
}
_ROUND_OFF = 1e-6  # the share that verification allows a stated figure
MATCH = 1.01  # a loss within this factor of the best counts as matching it


class Results:
    """One scenario as arrays of methods by cases. A loss is ``inf`` where there is no design."""

    def __init__(self, rows: list[Row], scenario: str, methods: list[str]) -> None:
        found = {(r["method"], int(r["case"])): r for r in rows if r["scenario"] == scenario}
        cases = sorted({case for _, case in found})
        self.rows = [[found[method, case] for case in cases] for method in methods]
        self.loss, self.seconds = self._column("loss", np.inf), self._column("seconds", np.inf)
        self.ran, self.solved = np.isfinite(self.seconds), np.isfinite(self.loss)
        self.solved &= np.array([[r["outcome"] == "design" for r in x] for x in self.rows])
        self.loss[~self.solved] = np.inf
        self.bound = self._column("lower_bound", 0.0).max(axis=0)
        self.matched = self.solved & (self.loss <= MATCH * self.loss.min(axis=0))
        self.lmi = self.loss[methods.index("lmi")]
        self.nlp = self.loss[[name.startswith("nlp") for name in methods]].min(axis=0)

    def _column(self, field: str, missing: float) -> Array:
        return np.array([[float(r[field] or missing) for r in x] for x in self.rows])

    def over_bound(self, i: int, among: Array | bool = True) -> Array:
        """Return a method's losses divided by the best bound."""
        chosen = self.solved[i] & among
        return self.loss[i, chosen] / self.bound[chosen]


def _present(rows: list[Row]) -> dict[str, str]:
    return {
        key: title for key, title in SCENARIOS.items() if any(r["scenario"] == key for r in rows)
    }


def _median(values: Array) -> float | str:
    return float(np.median(values)) if len(values) else "-"


def summarise(rows: list[Row], methods: list[str]) -> str:
    """Return the tables, with every case that the baseline wins."""
    parts = []
    for scenario, title in _present(rows).items():
        x = Results(rows, scenario, methods)
        header = ["Method", "Runs", "Designs", "Within 1% of best", "Median loss / bound", "Worst"]
        body = [
            [
                name,
                *(int(mask[i].sum()) for mask in (x.ran, x.solved, x.matched)),
                _median(x.over_bound(i)),
                float(x.over_bound(i).max(initial=1)),
                _median(x.seconds[i, x.ran[i]]),
            ]
            for i, name in enumerate(methods)
            if x.ran[i].any()
        ]
        parts += [f"### {title}\n", table([*header, "Median seconds"], body)]
        for name, own in zip(methods, x.rows, strict=True):
            others = Counter(r["outcome"] for r in own if r["outcome"] not in ("design", "skipped"))
            if others:
                parts.append(f"- {name}: " + ", ".join(f"{n} {k}" for k, n in others.items()))
        wrong = np.sum(x.loss.min(axis=0) < x.bound * (1 - _ROUND_OFF))
        parts.append(f"- A bound exceeds the loss of some method on {wrong} plants.")
        solved = np.flatnonzero(np.isfinite(x.nlp))
        ratio = x.lmi[solved] / x.nlp[solved]
        parts.append(
            f"\nThe best nlp run has a design on {len(solved)} plants. There, lmi has none on "
            f"{np.isinf(ratio).sum()}, is within 0.1% or better on {(ratio <= 1.001).sum()}, "
            f"within 1% or better on {(ratio <= 1.01).sum()}, and more than 1% better on "
            f"{(ratio < 0.99).sum()}. Its worst ratio is {ratio.max(initial=0):.6f}. It has a "
            f"design on {(np.isfinite(x.lmi) & np.isinf(x.nlp)).sum()} plants where nlp has none.\n"
        )
        fields = ["case", "family", "n", "m", "p", "limits"]
        wins = [
            [*(x.rows[0][case][field] for field in fields), f"{value:.4f}"]
            for case, value in zip(solved, ratio, strict=True)
            if value > 1.001
        ]
        if wins:
            parts += ["The baseline wins by over 0.1% on:\n", table([*fields, "lmi / nlp"], wins)]
    return "\n".join(parts)


def draw(rows: list[Row], methods: list[str], path: Path) -> None:
    """Plot the success rate, the loss over the bound, the time and a performance profile."""
    scenarios = _present(rows)
    figure = Figure(figsize=(15, 3.6 * len(scenarios) + 0.4), layout="constrained")
    panels = figure.subplots(len(scenarios), 4, squeeze=False)
    for axes, (scenario, title) in zip(panels, scenarios.items(), strict=True):
        x, (success, loss, seconds, profile) = Results(rows, scenario, methods), axes
        sizes = np.array([int(r["n"]) for r in x.rows[0]])
        # Every method is judged on the same plants: those that all of them ran on.
        shown = np.flatnonzero(2 * x.ran.sum(axis=1) > len(sizes)).tolist()
        tried = np.asarray(x.solved.any(axis=0) & x.ran[shown].all(axis=0))
        count = max(1, tried.sum())
        fastest = np.where(x.matched, x.seconds, np.inf).min(axis=0)
        for i in shown:
            name, solved, matched = methods[i], x.solved[i] & tried, x.matched[i] & tried
            style = {"color": f"C{i}", "label": name}
            success.barh(name, solved.sum() / count, color=f"C{i}", alpha=0.35)
            success.barh(name, matched.sum() / count, color=f"C{i}", height=0.45)
            slowdown = x.seconds[i, matched] / fastest[matched]
            for ax, values, end in ((loss, x.over_bound(i, tried), 1e9), (profile, slowdown, 1e5)):
                points = np.concatenate([[1], np.sort(values), [max(end, values.max(initial=0))]])
                shares = np.append(np.arange(len(values) + 1), len(values)) / count
                ax.step(points, shares, where="post", lw=3 if i == 0 else 1.4, **style)
            present = np.unique(sizes[x.ran[i]])
            medians = [np.median(x.seconds[i, x.ran[i] & (sizes == n)]) for n in present]
            seconds.loglog(present, medians, "o-", markersize=3, **style)
        success.invert_yaxis()
        success.set(
            title=f"{title}: {count} plants", xlabel="share solved (dark: within 1% of best)"
        )
        loss.set(title="Loss over the bound", xlabel="loss / bound", ylabel="share of plants")
        loss.set(xscale="log", xlim=(0.95, 30), ylim=(0, 1.02))
        seconds.set(title="Time", xlabel="states n", ylabel="median seconds")
        seconds.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
        seconds.set_xticks([], minor=True)
        profile.set(title="Performance profile", xlabel="time / fastest method within 1% of best")
        profile.set(xscale="log", xlim=(0.9, 1e4), ylim=(0, 1.02), ylabel="share of plants")
    figure.legend(*panels[0, 2].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=100)

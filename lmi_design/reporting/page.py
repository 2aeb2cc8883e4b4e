"""One self-contained HTML page about a design."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from .. import __version__, plots
from .._numerics.values import Array
from ..analysis.rule import Rule, Test
from ..design.predictions import coverage, margins
from ..design.result import Design, require_design
from ..design.summary import summary_notes, summary_rows
from ..errors import LMIDesignError
from ..files.access import FileName, write_atomically
from ..model import checks
from ..simulation.attack import ReplayAttack
from ..simulation.result import SimulationResult
from ..simulation.run import simulate
from ..synthesis.tradeoff import tradeoff
from .detection_table import detection_rows

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccd }
.scroll, pre { overflow-x: auto } pre { background: #f4f6f8; padding: .7rem; font-size: .85rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0 }
th { white-space: nowrap } tr + tr { border-top: 1px solid #eef }
.note { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5rem .8rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr));
         gap: 1rem }
figure { margin: 0 } img { width: 100% } figcaption, footer { color: #556; font-size: .9rem }
footer { margin-top: 2rem }
"""


def write_report(
    design: Design,
    path: FileName,
    *,
    title: str = "Replay detector",
    alpha: float = 0.01,
    window: int = 100,
    beta: int = 10,
    runs: int = 500,
    seed: int = 0,
    progress: Callable[[str], object] = lambda stage: None,
    test: Test = "chi-square",
    mean_steps: float | None = None,
) -> None:
    """Write the figures, margins, certificate and plots of a verified design as one page.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    path
        The HTML file to write.
    title
        The heading of the page.
    alpha
        The false-alarm probability per step.
    beta, window
        The rule: a replay is declared at ``beta`` alarms within ``window`` steps.
    test, mean_steps
        As for :class:`Monitor`.
    runs, seed
        The number of simulated replays, and their random seed.
    progress
        Called with the name of each of the four stages as it begins.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> ld.write_report(design, "motor.html", runs=20)
    """
    window = checks.integer("window", window, 1, 10**6)
    rule = Rule.checked(test, alpha, beta, window, mean_steps)
    checks.experiment(runs, window, "window")
    progress("verifying")
    verification, certificate = require_design(design).verify(), design.certificate
    closed, detection, stability, simulated = design.loop.closed, [], [], None
    progress("margins")
    if closed:
        header, *loops = margins(design).rows()
        stability = [
            "<h2>Stability margins</h2>",
            "<p>One actuator at a time. The loop is stable for gain factors between the lower and "
            "the upper gain. Saturation acts like a lower gain.</p>",
            _table(loops, header),
        ]
    progress("simulating")
    if closed:
        growing = min(5000, math.ceil(12 * design.doubling_time))
        attack = ReplayAttack(max(1500, 2 * (growing + window)))
        result = simulate(
            design, attack=attack, steps=growing + window, runs=runs, seed=seed, alpha=alpha
        )
        simulated = result, attack.record
        detection = [
            "<h2>Detection</h2>",
            f"<p>{runs} simulated replays of a {attack.record}-step recording, with seed "
            f"{seed}.</p>",
            _table(detection_rows(result, result.peaks(**rule.keywords), rule)),
        ]
        if design.plant.p > 1:
            detection += [
                "<h2>Coverage</h2><p>Those runs replay all sensors. An attacker may pick some.</p>",
                _table(coverage(design, alpha=alpha).rows()),
            ]
    else:
        detection = [
            '<p class="note">Detection times, costs and margins need a model of the controller. '
            "Synthesize with controller=sys to get them.</p>"
        ]
    progress("plotting")
    figures = "".join(_figures(design, simulated, alpha, window))
    matrices = {f"{name}̃": getattr(design.detector, name) for name in "AMK"}
    z = certificate.eigenvalue
    body = [
        f"<h1>{escape(title)}</h1>",
        *(f'<p class="note">{escape(note)}</p>' for note in summary_notes(design)),
        _table(summary_rows(design)),
        *detection,
        *stability,
        f'<h2>Plots</h2><div class="plots">{figures}</div>',
        "<h2>Certificate</h2>",
        "<p>Every claim was checked again from the matrices, without a solver.</p>",
        _table(
            [(x.name, "passed" if x.passed else "FAILED", x.detail) for x in verification.checks]
        ),
        f"<p>Δ has the eigenvalue {z.real if z.imag == 0 else z:.9g}. "
        "Ã is Schur, because P − ÃPÃᵀ is positive definite for</p>",
        _matrices({"P": certificate.lyapunov}),
        "<h2>Generator</h2><p>ζ⁺ = Ãζ + M̃(y − Cx̂), and K̃ζ is added to the input, with</p>",
        _matrices(matrices),
        f"<footer>lmi_design {__version__}</footer>",
    ]
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )
    write_atomically(path, lambda file: file.write(page.encode(errors="replace")))


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{rest}</tr>"

    lines = [line(header, "th")] if header else []
    lines += [line(row, "td") for row in rows]
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def _matrices(named: dict[str, Array]) -> str:
    texts = (f"{name} =\n{np.array2string(x, precision=8)}" for name, x in named.items())
    return "<pre>" + escape("\n\n".join(texts)) + "</pre>"


def _replay_figures(
    design: Design, result: SimulationResult, record: int, alpha: float, window: int
) -> Iterator[str]:
    steps = result.alarms.shape[1]
    yield _figure(
        "The alarm probability during a replay.",
        lambda ax: plots.plot_alarm_probability(
            design, steps, alpha, record=record, result=result, ax=ax
        ),
    )
    yield _figure("The statistic during a replay.", lambda ax: plots.plot_statistic(result, ax=ax))
    yield _figure(
        "The detection time against the alarms needed.",
        lambda ax: plots.plot_detection_time(result, window=window, ax=ax),
    )


def _figures(
    design: Design, simulated: tuple[SimulationResult, int] | None, alpha: float, window: int
) -> Iterator[str]:
    if simulated is not None:
        yield from _replay_figures(design, *simulated, alpha, window)
    yield _figure(
        "The controller's poles. Those outside the unit circle expose a replay.",
        lambda ax: plots.plot_eigenvalues(design, ax=ax),
    )
    try:
        deltas = design.delta ** np.linspace(0.2, 2, 10)
        curve = tradeoff(design.plant, deltas, method="analytic", **design.loop.keywords)
    except LMIDesignError as error:
        yield f"<p>There is no loss curve: {escape(str(error))}</p>"
    else:

        def loss_curve(ax: Any) -> None:
            ax.plot(
                design.delta, design.loss, "*", color="C3", ms=13, zorder=3, label="this design"
            )
            plots.plot_tradeoff(curve, ax=ax)

        yield _figure("What other growth rates cost, without limits.", loss_curve)
    if len(design.history) > 1:
        yield _figure("The search.", lambda ax: plots.plot_convergence(design, ax=ax))


def _figure(caption: str, draw: Callable[[Any], object]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(5.8, 3.9), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )

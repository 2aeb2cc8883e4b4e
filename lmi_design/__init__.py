"""Verified design of replay-attack detectors for LQG control loops.

Names load on first use, so that importing the package and ``lmi-design --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import examples, plots
    from .analysis.alarms import alarm_probability
    from .analysis.certificate import Certificate
    from .analysis.evaluation import evaluate
    from .analysis.false_detection import FalseDetection, choose_beta, false_detection_rate
    from .analysis.stability_margins import LoopMargins, Margins, margins
    from .analysis.verification import Verification
    from .checks import MAX_STATES
    from .design import Design
    from .detector import Detector
    from .errors import (
        ArgumentError,
        FileError,
        InfeasibleError,
        LMIDesignError,
        NoPathError,
        NumericalError,
        PlantError,
        VerificationError,
    )
    from .files.designs import load_design
    from .files.plants import load_plant
    from .history import History
    from .limits import Limits
    from .monitor import Monitor
    from .plant import Plant
    from .report import write_report
    from .simulation.attack import ReplayAttack
    from .simulation.comparison import compare
    from .simulation.result import SimulationResult
    from .simulation.run import simulate
    from .synthesis.designer import synthesize
    from .synthesis.questions import (
        Tradeoff,
        synthesize_for_detection,
        synthesize_for_loss,
        tradeoff,
    )
    from .synthesis.watermarks import coloured_watermark, white_watermark
    from .watermark import Watermark

__version__ = "0.1.0"

_MODULES = {
    "analysis.alarms": "alarm_probability",
    "analysis.certificate": "Certificate",
    "analysis.evaluation": "evaluate",
    "analysis.false_detection": "FalseDetection choose_beta false_detection_rate",
    "analysis.stability_margins": "LoopMargins Margins margins",
    "analysis.verification": "Verification",
    "checks": "MAX_STATES",
    "design": "Design",
    "detector": "Detector",
    "errors": "ArgumentError FileError InfeasibleError LMIDesignError "
    "NoPathError NumericalError PlantError VerificationError",
    "files.designs": "load_design",
    "files.plants": "load_plant",
    "history": "History",
    "limits": "Limits",
    "monitor": "Monitor",
    "plant": "Plant",
    "report": "write_report",
    "simulation.attack": "ReplayAttack",
    "simulation.comparison": "compare",
    "simulation.result": "SimulationResult",
    "simulation.run": "simulate",
    "synthesis.designer": "synthesize",
    "synthesis.questions": "Tradeoff synthesize_for_detection synthesize_for_loss tradeoff",
    "synthesis.watermarks": "coloured_watermark white_watermark",
    "watermark": "Watermark",
}

__all__ = [
    "MAX_STATES",
    "ArgumentError",
    "Certificate",
    "Design",
    "Detector",
    "FalseDetection",
    "FileError",
    "History",
    "InfeasibleError",
    "LMIDesignError",
    "Limits",
    "LoopMargins",
    "Margins",
    "Monitor",
    "NoPathError",
    "NumericalError",
    "Plant",
    "PlantError",
    "ReplayAttack",
    "SimulationResult",
    "Tradeoff",
    "Verification",
    "VerificationError",
    "Watermark",
    "alarm_probability",
    "choose_beta",
    "coloured_watermark",
    "compare",
    "evaluate",
    "examples",
    "false_detection_rate",
    "load_design",
    "load_plant",
    "margins",
    "plots",
    "simulate",
    "synthesize",
    "synthesize_for_detection",
    "synthesize_for_loss",
    "tradeoff",
    "white_watermark",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("examples", "plots"):
        return import_module(f".{name}", __name__)
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Verified design of replay-attack detectors for LQG control loops.

Names load on first use, so that importing the package and ``lmi-design --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved

if TYPE_CHECKING:
    from . import examples, plots
    from .analysis.coverage import Coverage, Exposure
    from .analysis.false_detection import FalseDetection, choose_beta, false_detection_rate
    from .analysis.margins import LoopMargins, Margins
    from .analysis.rule import Rule
    from .commissioning.commission import commission
    from .design.certificate import Certificate
    from .design.evaluation import evaluate
    from .design.history import History
    from .design.predictions import (
        alarm_probability,
        coverage,
        margins,
        miss_probability,
        quiet_operation,
    )
    from .design.result import Design
    from .design.verification import Verification
    from .errors import (
        ArgumentError,
        ExcitationError,
        FileError,
        InfeasibleError,
        LMIDesignError,
        MissingPackageError,
        NoPathError,
        NumericalError,
        PlantError,
        VerificationError,
    )
    from .export.writing import export_c
    from .files.designs import load_design
    from .files.plants import load_plant, save_plant
    from .identification.identify import identify
    from .identification.result import Identification
    from .logs.calibration import calibrate
    from .logs.check import LogCheck, check_log
    from .logs.noise_fit import fit_noise
    from .logs.reading.loading import load_log
    from .model.detector import Detector
    from .model.limits import Limits
    from .model.plant import Plant
    from .model.scalars import MAX_STATES
    from .model.watermark import Watermark
    from .reporting.page import write_report
    from .runtime.monitor import Monitor
    from .simulation.attack import InformedAttack, ReplayAttack
    from .simulation.comparison import Comparison, compare
    from .simulation.deadline import synthesize_for_detection
    from .simulation.result import SimulationResult
    from .simulation.run import simulate
    from .simulation.worst import worst_attack
    from .synthesis.baselines.watermarks import coloured_watermark, white_watermark
    from .synthesis.delta_search import synthesize_for_loss
    from .synthesis.designer import synthesize
    from .synthesis.tradeoff import Tradeoff, tradeoff

__version__ = "0.3.0"

_MODULES = {
    "analysis.coverage": "Coverage Exposure",
    "analysis.false_detection": "FalseDetection choose_beta false_detection_rate",
    "analysis.margins": "LoopMargins Margins",
    "analysis.rule": "Rule",
    "commissioning.commission": "commission",
    "design.certificate": "Certificate",
    "design.evaluation": "evaluate",
    "design.history": "History",
    "design.predictions": "alarm_probability margins coverage miss_probability quiet_operation",
    "design.result": "Design",
    "design.verification": "Verification",
    "errors": "ArgumentError ExcitationError FileError InfeasibleError LMIDesignError "
    "MissingPackageError NoPathError NumericalError PlantError VerificationError",
    "export.writing": "export_c",
    "files.designs": "load_design",
    "identification.identify": "identify",
    "identification.result": "Identification",
    "logs.reading.loading": "load_log",
    "files.plants": "load_plant save_plant",
    "model.checks": "MAX_STATES",
    "model.detector": "Detector",
    "model.limits": "Limits",
    "model.plant": "Plant",
    "model.watermark": "Watermark",
    "reporting.page": "write_report",
    "logs.calibration": "calibrate",
    "logs.check": "LogCheck check_log",
    "runtime.monitor": "Monitor",
    "logs.noise_fit": "fit_noise",
    "simulation.attack": "ReplayAttack InformedAttack",
    "simulation.comparison": "Comparison compare",
    "simulation.deadline": "synthesize_for_detection",
    "simulation.result": "SimulationResult",
    "simulation.run": "simulate",
    "simulation.worst": "worst_attack",
    "synthesis.baselines.watermarks": "coloured_watermark white_watermark",
    "synthesis.delta_search": "synthesize_for_loss",
    "synthesis.designer": "synthesize",
    "synthesis.tradeoff": "Tradeoff tradeoff",
}

__all__ = [
    "MAX_STATES",
    "ArgumentError",
    "Certificate",
    "Comparison",
    "Coverage",
    "Design",
    "Detector",
    "ExcitationError",
    "Exposure",
    "FalseDetection",
    "FileError",
    "History",
    "Identification",
    "InfeasibleError",
    "InformedAttack",
    "LMIDesignError",
    "Limits",
    "LogCheck",
    "LoopMargins",
    "Margins",
    "MissingPackageError",
    "Monitor",
    "NoPathError",
    "NumericalError",
    "Plant",
    "PlantError",
    "ReplayAttack",
    "Rule",
    "SimulationResult",
    "Tradeoff",
    "Verification",
    "VerificationError",
    "Watermark",
    "alarm_probability",
    "calibrate",
    "check_log",
    "choose_beta",
    "coloured_watermark",
    "commission",
    "compare",
    "coverage",
    "evaluate",
    "examples",
    "export_c",
    "false_detection_rate",
    "fit_noise",
    "identify",
    "load_design",
    "load_log",
    "load_plant",
    "margins",
    "miss_probability",
    "plots",
    "quiet_operation",
    "save_plant",
    "simulate",
    "synthesize",
    "synthesize_for_detection",
    "synthesize_for_loss",
    "tradeoff",
    "white_watermark",
    "worst_attack",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("examples", "plots") or name in _moved.MOVED:
        return import_module(f".{name}", __name__)
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

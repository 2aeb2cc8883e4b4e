"""Verified design of replay-attack detectors for LQG control loops.

Names load on first use, so that importing the package and ``lmi-design --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved

if TYPE_CHECKING:
    from . import examples as examples
    from . import plots as plots
    from .analysis.coverage import Coverage as Coverage
    from .analysis.coverage import Exposure as Exposure
    from .analysis.margins import LoopMargins as LoopMargins
    from .analysis.margins import Margins as Margins
    from .design.calibration import Activity as Activity
    from .design.calibration import Calibration as Calibration
    from .design.calibration import Price as Price
    from .design.calibration import Trial as Trial
    from .design.claims import Certificate as Certificate
    from .design.claims import History as History
    from .design.claims import Step as Step
    from .design.claims import SubsetCertificate as SubsetCertificate
    from .design.deadline import Deadline as Deadline
    from .design.findings import Finding as Finding
    from .design.predictions import alarm_probability as alarm_probability
    from .design.predictions import coverage as coverage
    from .design.predictions import margins as margins
    from .design.predictions import miss_probability as miss_probability
    from .design.predictions import quiet_operation as quiet_operation
    from .design.quiet import QuietOperation as QuietOperation
    from .design.result import Design as Design
    from .design.result import evaluate as evaluate
    from .design.verification import Check as Check
    from .design.verification import Verification as Verification
    from .detection.false_detection import FalseDetection as FalseDetection
    from .detection.false_detection import choose_beta as choose_beta
    from .detection.false_detection import false_detection_rate as false_detection_rate
    from .detection.rule import Rule as Rule
    from .errors import ArgumentError as ArgumentError
    from .errors import ExcitationError as ExcitationError
    from .errors import FileError as FileError
    from .errors import InfeasibleError as InfeasibleError
    from .errors import LMIDesignError as LMIDesignError
    from .errors import MissingPackageError as MissingPackageError
    from .errors import NoPathError as NoPathError
    from .errors import NumericalError as NumericalError
    from .errors import PlantError as PlantError
    from .errors import VerificationError as VerificationError
    from .export.writing import export_c as export_c
    from .field.calibrate import calibrate as calibrate
    from .field.check import LogCheck as LogCheck
    from .field.check import check_log as check_log
    from .field.commission import commission as commission
    from .field.identification.identified import Identification as Identification
    from .field.identification.identify import identify as identify
    from .field.matched_log import MatchedLog as MatchedLog
    from .field.noise_fit import fit_noise as fit_noise
    from .field.restore import restore_deadline as restore_deadline
    from .files.designs import load_design as load_design
    from .files.logs.loading import Log as Log
    from .files.logs.loading import load_log as load_log
    from .files.plants import load_plant as load_plant
    from .files.plants import save_plant as save_plant
    from .model.detector import Detector as Detector
    from .model.discretise import Timing as Timing
    from .model.limits import Limits as Limits
    from .model.lqg import LQG as LQG
    from .model.plant import Plant as Plant
    from .model.scalars import MAX_STATES as MAX_STATES
    from .model.watermark import Watermark as Watermark
    from .monitor import Monitor as Monitor
    from .monitor import Sample as Sample
    from .reporting.page import write_report as write_report
    from .simulation.actuator import Actuator as Actuator
    from .simulation.attack import InformedAttack as InformedAttack
    from .simulation.attack import ReplayAttack as ReplayAttack
    from .simulation.comparison import Comparison as Comparison
    from .simulation.comparison import Entry as Entry
    from .simulation.comparison import compare as compare
    from .simulation.deadline_search import synthesize_for_detection as synthesize_for_detection
    from .simulation.outcomes import DetectionSummary as DetectionSummary
    from .simulation.outcomes import Movement as Movement
    from .simulation.outcomes import Peaks as Peaks
    from .simulation.run import simulate as simulate
    from .simulation.simulation_result import SimulationResult as SimulationResult
    from .simulation.simulation_result import Trajectories as Trajectories
    from .simulation.worst import WorstAttack as WorstAttack
    from .simulation.worst import worst_attack as worst_attack
    from .synthesis.baselines.watermarks import coloured_watermark as coloured_watermark
    from .synthesis.baselines.watermarks import white_watermark as white_watermark
    from .synthesis.delta_search import synthesize_for_loss as synthesize_for_loss
    from .synthesis.designer import synthesize as synthesize
    from .synthesis.subproblem import Subproblem as Subproblem
    from .synthesis.subproblem import subproblem as subproblem
    from .synthesis.tradeoff import Tradeoff as Tradeoff
    from .synthesis.tradeoff import tradeoff as tradeoff

__version__ = "0.3.0"

_MODULES = {
    "analysis.coverage": "Coverage Exposure",
    "analysis.margins": "LoopMargins Margins",
    "design.calibration": "Trial Calibration Price Activity",
    "design.claims": "Certificate History SubsetCertificate Step",
    "design.deadline": "Deadline",
    "design.findings": "Finding",
    "design.predictions": "alarm_probability coverage margins miss_probability quiet_operation",
    "design.quiet": "QuietOperation",
    "design.result": "Design evaluate",
    "design.verification": "Verification Check",
    "detection.false_detection": "FalseDetection choose_beta false_detection_rate",
    "detection.rule": "Rule",
    "errors": "ArgumentError ExcitationError FileError InfeasibleError LMIDesignError "
    "MissingPackageError NoPathError NumericalError PlantError VerificationError",
    "export.writing": "export_c",
    "field.calibrate": "calibrate",
    "field.check": "LogCheck check_log",
    "field.commission": "commission",
    "field.identification.identified": "Identification",
    "field.identification.identify": "identify",
    "field.matched_log": "MatchedLog",
    "field.noise_fit": "fit_noise",
    "field.restore": "restore_deadline",
    "files.designs": "load_design",
    "files.logs.loading": "load_log Log",
    "files.plants": "load_plant save_plant",
    "model.detector": "Detector",
    "model.discretise": "Timing",
    "model.limits": "Limits",
    "model.lqg": "LQG",
    "model.plant": "Plant",
    "model.scalars": "MAX_STATES",
    "model.watermark": "Watermark",
    "monitor": "Monitor Sample",
    "reporting.page": "write_report",
    "simulation.actuator": "Actuator",
    "simulation.attack": "InformedAttack ReplayAttack",
    "simulation.comparison": "Comparison Entry compare",
    "simulation.deadline_search": "synthesize_for_detection",
    "simulation.outcomes": "DetectionSummary Movement Peaks",
    "simulation.run": "simulate",
    "simulation.simulation_result": "SimulationResult Trajectories",
    "simulation.worst": "worst_attack WorstAttack",
    "synthesis.baselines.watermarks": "coloured_watermark white_watermark",
    "synthesis.delta_search": "synthesize_for_loss",
    "synthesis.designer": "synthesize",
    "synthesis.subproblem": "Subproblem subproblem",
    "synthesis.tradeoff": "Tradeoff tradeoff",
}
__all__ = sorted(["examples", "plots", *" ".join(_MODULES.values()).split()])


def __getattr__(name: str) -> Any:
    if name in ("examples", "monitor", "plots") or name in _moved.MOVED:
        return import_module(f".{name}", __name__)
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Verified design of replay-attack detectors for LQG control loops.

Names load on first use, so that importing the package and ``lmi-design --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import examples
    from .analysis.certificate import Certificate
    from .analysis.evaluation import evaluate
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
    from .history import History
    from .limits import Limits
    from .plant import Plant
    from .synthesis.designer import synthesize

__version__ = "0.1.0"

_MODULES = {
    "analysis.certificate": "Certificate",
    "analysis.evaluation": "evaluate",
    "analysis.verification": "Verification",
    "checks": "MAX_STATES",
    "design": "Design",
    "detector": "Detector",
    "errors": "ArgumentError FileError InfeasibleError LMIDesignError "
    "NoPathError NumericalError PlantError VerificationError",
    "history": "History",
    "limits": "Limits",
    "plant": "Plant",
    "synthesis.designer": "synthesize",
}

__all__ = [
    "MAX_STATES",
    "ArgumentError",
    "Certificate",
    "Design",
    "Detector",
    "FileError",
    "History",
    "InfeasibleError",
    "LMIDesignError",
    "Limits",
    "NoPathError",
    "NumericalError",
    "Plant",
    "PlantError",
    "Verification",
    "VerificationError",
    "evaluate",
    "examples",
    "synthesize",
]


def __getattr__(name: str) -> Any:
    if name in ("examples",):
        return import_module(f".{name}", __name__)
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Keep the module paths of earlier releases working, for imports and for pickles."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "lmi_design."

# Each module path of an earlier release, and the modules that define its names.
MOVED = {
    "analysis.alarms": "design.predictions",
    "analysis.decision": "",
    "runtime.monitor": "",
    "analysis.certificate": "design.certificate",
    "analysis.evaluation": "design.evaluation",
    "analysis.figures": "analysis.performance",
    "analysis.level_set": "_numerics.level_set",
    "analysis.response": "_numerics.response",
    "analysis.stability_margins": "analysis.margins design.predictions",
    "analysis.verification": "design.verification",
    "checks": "model.checks",
    "cli": "cli.console",
    "commands": "cli.commands",
    "controller": "model.controller",
    "design": "design.result design.claims",
    "detector": "model.detector",
    "files.containers": "files.formats.containers",
    "files.formats.table": "logs.reading.table logs.reading.cells",
    "files.logs": "logs.reading.loading",
    "history": "design.history",
    "interconnect": "model.interconnect",
    "limits": "model.limits",
    "linalg": "_numerics.linalg _numerics.silence",
    "lqg": "model.lqg",
    "monitor": "runtime.monitor",
    "plant": "model.plant",
    "report": "reporting.page",
    "riccati": "_numerics.riccati",
    "runtime.generator_trace": "logs.generator_trace",
    "runtime.likelihood": "logs.likelihood",
    "runtime.log_check": "logs.check",
    "runtime.log_verdict": "logs.verdict logs.figures",
    "runtime.matched_log": "logs.matched",
    "runtime.noise_fit": "logs.noise_fit",
    "runtime.readings": "runtime.monitor",
    "runtime.released": "_pickles",
    "simulation.tampering": "simulation.engine",
    "logs.frames": "logs.log",
    "commissioning.growth": "commissioning.planner",
    "simulation.detection_deadline": "simulation.deadline",
    "runtime.parts": "_pickles",
    "runtime.recording": "logs.recording",
    "simulation.describe": "reporting.detection_table",
    "simulation.loop": "simulation.wiring",
    "summary": "design.summary",
    "synthesis.analytic": "synthesis.closed_form",
    "synthesis.complex_pair": "synthesis.lmi.complex_pair",
    "synthesis.determinant": "synthesis.lmi.determinant",
    "synthesis.finish": "synthesis.acceptance",
    "synthesis.lmi": "synthesis.lmi.starts",
    "synthesis.lmis": "synthesis.lmi.programs",
    "synthesis.nlp": "synthesis.baselines.nlp",
    "synthesis.paths": "synthesis.path_check",
    "synthesis.placed_poles": "synthesis.lmi.placed_poles",
    "synthesis.questions": "synthesis.delta_search synthesis.tradeoff simulation.deadline",
    "synthesis.real_root": "synthesis.lmi.real_root",
    "synthesis.sdp": "synthesis.lmi.solver",
    "synthesis.task": "synthesis.problem",
    "synthesis.trust_region": "synthesis.lmi.trust_region",
    "synthesis.watermarks": "synthesis.baselines.watermarks",
    "systems": "model.systems model.sampling",
    "threads": "_numerics.threads",
    "values": "_numerics.values",
    "watermark": "model.watermark",
}
# Each renamed class, by its released path, and its present name.
RENAMED = {"simulation.loop.Loop": "Wiring"}
# Classes that are gone, but that a pickled monitor holds. ``_pickles`` reads their attributes.
_GONE = (
    "analysis.decision.Window runtime.monitor._Dither runtime.monitor._Matched "
    "runtime.monitor._Setpoints runtime.parts.Dither runtime.parts.Gate runtime.parts.Matched "
    "runtime.parts.Setpoints"
)


def forward(old: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for the module ``old`` that looks up each name through ``MOVED``."""

    def find(name: str) -> Any:
        # ``from package import submodule`` calls this first. Python imports the submodule only if
        # this raises AttributeError.
        submodule = "__path__" in vars(sys.modules[old]) and find_spec(f"{old}.{name}")
        if not submodule and (name == "__all__" or not name.startswith("__")):
            new_modules = [
                import_module(_PREFIX + x) for x in MOVED[old.removeprefix(_PREFIX)].split()
            ]
            if name == "__all__":
                return [x for module in new_modules for x in vars(module) if not x.startswith("_")]
            if f"{old.removeprefix(_PREFIX)}.{name}" in _GONE.split():
                return import_module(_PREFIX + "_pickles").Record
            name = RENAMED.get(f"{old.removeprefix(_PREFIX)}.{name}", name)
            for module in new_modules:
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


class _Finder(MetaPathFinder, Loader):
    """An import hook that supplies a forwarding module for each released path that has no file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(module.__name__)


sys.meta_path.append(_Finder())

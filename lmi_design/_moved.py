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

# Each module, and the released paths whose names it now defines.
_EARLIER_PATHS = {
    "_numerics.level_set": "_numerics.arc analysis.level_set",
    "_numerics.linalg": "_numerics.walks linalg",
    "_numerics.process_state": "_numerics.silence _numerics.threads linalg threads",
    "_numerics.response": "_numerics.reduction analysis.response",
    "_numerics.riccati": "riccati",
    "_numerics.values": "values",
    "_pickles": "runtime.parts runtime.released",
    "analysis.bound": "analysis.channel analysis.interpolation",
    "analysis.chi_square": "analysis.alarm_curve",
    "analysis.margins": "analysis.stability_margins",
    "analysis.performance": "analysis.figures analysis.noisy_loop analysis.partial",
    "cli.commands": "cli.inspect_command commands",
    "cli.console": "cli",
    "cli.log_commands": "cli.commission_commands",
    "cli.shared_arguments": "cli.argument_types",
    "cli.sources": "cli.log_source cli.plant_source cli.rule_source",
    "design.claims": "analysis.certificate design design.certificate design.history history",
    "design.findings": "reporting.verdict",
    "design.quiet": "analysis.quiet",
    "design.predictions": "analysis.alarms analysis.stability_margins",
    "design.result": "analysis.evaluation design design.evaluation",
    "design.summary": "design.rule_text summary",
    "design.verification": "analysis.verification",
    "detection.decision": "analysis.decision",
    "detection.false_detection": "analysis.false_detection",
    "detection.gate": "analysis.cutoff",
    "detection.informed": "analysis.dropped analysis.informed",
    "detection.matched": "analysis.matched analysis.run_length",
    "detection.room": "analysis.room",
    "detection.rule": "analysis.rule",
    "detection.warm_up": "analysis.warm_up",
    "export.precision": "export.valid_range",
    "export.writing": "export.text",
    "field.calibrate": "logs.calibration",
    "field.check": "logs.check runtime.log_check",
    "field.commission": "commissioning.commission",
    "field.filtered": "logs.filtered logs.recording runtime.recording",
    "field.identification.changes": "identification.changes identification.signals "
    "identification.slow_sensor",
    "field.identification.estimate": "identification.estimate identification.step_test",
    "field.identification.excitation": "identification.excitation",
    "field.identification.fit": "identification.fit identification.search",
    "field.identification.identified": "identification.result identification.text",
    "field.identification.identify": "identification.assembly identification.identify "
    "identification.plausibility identification.validation",
    "field.identification.regression": "identification.basis identification.regression",
    "field.identification.structure": "identification.realisation identification.structure",
    "field.identification.uncertainty": "identification.uncertainty",
    "field.log": "logs.frames logs.log",
    "field.matched_log": "logs.matched logs.replays runtime.matched_log",
    "field.noise_fit": "logs.noise_fit logs.quiet_fit runtime.noise_fit",
    "field.noise_search": "logs.likelihood logs.noise_search logs.spectrum runtime.likelihood",
    "field.outliers": "logs.outliers",
    "field.planner": "commissioning.growth commissioning.planner",
    "field.rule_choice": "logs.rule_choice",
    "field.site": "commissioning.mode commissioning.site",
    "field.survey": "logs.survey",
    "field.tracing": "logs.generator_trace runtime.generator_trace",
    "field.trial": "logs.trial",
    "field.verdict": "logs.figures logs.verdict runtime.log_verdict",
    "files.access": "files.formats.json_text files.formats.text",
    "files.designs": "files.matlab_export files.rule_json",
    "files.formats.containers": "files.containers",
    "files.formats.mat": "files.formats.mat5 files.formats.mat5_stream files.formats.mat73 "
    "files.formats.mat_io",
    "files.formats.variables": "files.containers",
    "files.logs.arrays": "logs.reading.formats.arrays logs.reading.formats.matlab_signals",
    "files.logs.clock": "logs.reading.clock",
    "files.logs.dates": "logs.reading.dates",
    "files.logs.delimited": "logs.reading.formats.delimited logs.reading.formats.pairs "
    "logs.reading.formats.regular_text",
    "files.logs.grid": "logs.reading.grid",
    "files.logs.layout": "logs.reading.layout logs.reading.rows",
    "files.logs.loading": "files.logs logs.log logs.reading.inspection logs.reading.loading",
    "files.logs.options": "logs.reading.options logs.reading.units",
    "files.logs.selection": "logs.reading.formats.choice logs.reading.lookup "
    "logs.reading.selection logs.reading.time_columns",
    "files.logs.table": "files.formats.table logs.reading.cells logs.reading.numbers "
    "logs.reading.table",
    "files.logs.tags": "logs.reading.tags",
    "files.logs.timeline": "logs.reading.placing logs.reading.timeline",
    "files.logs.workbook": "logs.reading.formats.workbook",
    "files.model_objects": "files.identified_models files.object_fields",
    "files.plants": "files.reading",
    "files.saving": "files.access files.formats.json_text",
    "files.roles.matrices": "files.roles.systems",
    "files.roles.weights": "files.roles.extras",
    "model.checks": "checks model.input_range model.inputs model.names",
    "model.controller": "controller interconnect model.interconnect",
    "model.detector": "detector",
    "model.discretise": "model.sampling model.timing systems",
    "model.kalman": "model.drift",
    "model.limits": "limits model.band model.subsets",
    "model.loop": "model.external",
    "model.lqg": "lqg model.targets",
    "model.plant": "plant",
    "model.realisation": "model.systems model.transfer systems",
    "model.scalars": "model.settings",
    "model.watermark": "watermark",
    "monitor": "runtime.monitor runtime.readings",
    "plots.design_plots": "plots.designs",
    "plots.log_plots": "plots.logs plots.responses",
    "plots.run_plots": "plots.runs",
    "reporting.opening": "reporting.detection_table reporting.operation reporting.verdict "
    "simulation.describe",
    "reporting.markup": "reporting.html",
    "reporting.page": "report reporting.figures",
    "simulation.attack": "simulation.signals",
    "simulation.comparison": "simulation.scores",
    "simulation.deadline_search": "simulation.deadline simulation.detection_deadline "
    "synthesis.questions",
    "simulation.engine": "simulation.forger simulation.tampering",
    "simulation.outcomes": "simulation.damage simulation.detection simulation.result",
    "simulation.simulation_result": "simulation.result",
    "simulation.wiring": "simulation.likelihood simulation.loop simulation.steady_state",
    "synthesis.acceptance": "synthesis.finish",
    "synthesis.baselines.nlp": "synthesis.nlp",
    "synthesis.baselines.watermarks": "synthesis.watermarks",
    "synthesis.closed_form": "synthesis.analytic synthesis.scan",
    "synthesis.delta_search": "synthesis.ladder synthesis.questions",
    "synthesis.designer": "synthesis.options",
    "synthesis.lmi.complex_pair": "synthesis.complex_pair synthesis.lmi.placed_poles "
    "synthesis.lmi.trust_region synthesis.placed_poles synthesis.trust_region",
    "synthesis.lmi.programs": "synthesis.lmi.cone_step synthesis.lmis",
    "synthesis.lmi.real_root": "synthesis.determinant synthesis.lmi.determinant "
    "synthesis.real_root",
    "synthesis.lmi.solver": "synthesis.sdp",
    "synthesis.lmi.starts": "synthesis.lmi",
    "synthesis.path_check": "synthesis.paths",
    "synthesis.problem": "synthesis.realisations synthesis.task",
    "synthesis.robust.guesses": "synthesis.robust.starts",
    "synthesis.robust.driver": "synthesis.robust.orders",
    "synthesis.robust.iterate": "synthesis.robust.normal_form synthesis.robust.trail",
    "synthesis.robust.task": "synthesis.robust_task synthesis.sensitivities",
    "synthesis.robust.tuning": "synthesis.robust.settings",
    "synthesis.tradeoff": "synthesis.questions",
}
# Each renamed class, by its released path, and its present name.
_RENAMED = {"simulation.loop.Loop": "Wiring"}
# Classes that are gone, but that a pickled monitor holds. ``_pickles`` reads their attributes.
_GONE = {
    "analysis.decision": ("Window",),
    "runtime.monitor": ("_Dither", "_Matched", "_Setpoints"),
    "runtime.parts": ("Dither", "Gate", "Matched", "Setpoints"),
}

MOVED: dict[str, list[str]] = {}  # each released path, and the modules that define its names
for _module, _paths in _EARLIER_PATHS.items():
    for _path in _paths.split():
        MOVED.setdefault(_path, []).append(_module)
_FOLDERS = (
    "commissioning",
    "identification",
    "logs",
    "logs.reading",
    "logs.reading.formats",
    "runtime",
)
MOVED |= {folder: [] for folder in _FOLDERS}


def forward(old: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for the module ``old`` that looks up each name through ``MOVED``."""
    path = old.removeprefix(_PREFIX)

    def find(name: str) -> Any:
        if name == "__all__" or not name.startswith("__"):
            if "__path__" in vars(sys.modules[old]) and find_spec(f"{old}.{name}"):
                return import_module(f"{old}.{name}")
            if name in _GONE.get(path, ()):
                return import_module(_PREFIX + "_pickles").Record
            modules = [import_module(_PREFIX + x) for x in MOVED[path]]
            if name == "__all__":
                return [x for module in modules for x in vars(module) if not x.startswith("_")]
            name = _RENAMED.get(f"{path}.{name}", name)
            for module in modules:
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


class _Finder(MetaPathFinder, Loader):
    """An import hook that supplies a module for each released path that has no file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if not name.startswith(_PREFIX) or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=old in _FOLDERS)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        changed = old in _GONE or any(x.rpartition(".")[0] == old for x in _RENAMED)
        if len(MOVED[old]) == 1 and not changed:  # the module itself, so that it can be patched
            sys.modules[module.__name__] = import_module(_PREFIX + MOVED[old][0])
        else:
            vars(module)["__getattr__"] = forward(module.__name__)


sys.meta_path.append(_Finder())

"""Module paths and names of earlier releases, which programs import and pickles name."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# A former module, and the modules that now hold its names, separated by spaces. "module:Name" on both sides
# is a name that changed. All paths are below `softsensor`.
MOVED = {
    "cases.selection": "cases.selection_problems",
    "cases.study": "cases.study.definition",
    "cases.study_file": "cases.study.file",
    "cases.study_loop": "cases.study.loop",
    "cases.study_models": "cases.study.models",
    "cli.reading": "cli.options.reading",
    "cli.targets": "cli.options.targets",
    "comparison.bootstrap": "comparison.on_data.bootstrap",
    "comparison.candidates": "comparison.on_model.candidates",
    "comparison.history": "comparison.on_data.comparison",
    "comparison.history_verdict": "comparison.on_data.verdict",
    "comparison.influence": "comparison.on_data.influence",
    "comparison.leaks": "comparison.on_data.leaks",
    "comparison.logged": "comparison.on_data.logged",
    "comparison.periods": "comparison.on_data.periods",
    "comparison.selection": "comparison.on_model.sensor_sets",
    "comparison.study": "comparison.on_model.comparison",
    "comparison.study_verdict": "comparison.on_model.verdict",
    "core.model": "core.lti.model",
    "core.moments": "core.statistics.moments",
    "core.progress": "core.display.progress",
    "core.reconstruction": "core.statistics.reconstruction",
    "core.system": "core.lti.system",
    "core.text": "core.display.text",
    "datasets.history": "datasets.simulated_history",
    "estimators.combination": "estimators.self_optimizing.combination",
    "estimators.components": "estimators.latent.components",
    "estimators.fir": "estimators.fir.regressor",
    "estimators.fir_drift": "estimators.fir.drift",
    "estimators.fir_evidence": "estimators.fir.evidence",
    "estimators.fir_tracker": "estimators.fir.tracker",
    "estimators.folds": "estimators.latent.cross_validation",
    "estimators.kalman": "estimators.kalman.regressor",
    "estimators.kalman_design": "estimators.kalman.design",
    "estimators.kalman_identified": "estimators.kalman.identified",
    "estimators.kalman_tuning": "estimators.kalman.tuning",
    "estimators.latent": "estimators.latent.regression",
    "estimators.minimum_loss": "estimators.self_optimizing.minimum_loss",
    "estimators.monitoring": "estimators.latent.monitoring",
    "estimators.quadratic": "estimators.latent.quadratic",
    "estimators.selector": "estimators.self_optimizing.selector",
    "estimators.self_optimizing": "estimators.self_optimizing.settings",
    "historian.alignment": "historian.preparation",
    "historian.assembly": "historian.parsing.assembly",
    "historian.clock": "historian.timestamps.microseconds",
    "historian.codes": "historian.values.quality_codes",
    "historian.companions": "historian.layout.quality_columns",
    "historian.dates": "historian.timestamps.dates",
    "historian.day_order": "historian.layout.day_order",
    "historian.dead_time": "historian.diagnostics.dead_time",
    "historian.faults": "historian.diagnostics.faults",
    "historian.formats": "historian.files",
    "historian.formats.blocks": "historian.files.blocks",
    "historian.formats.body": "historian.layout.body",
    "historian.formats.fields": "historian.files.blocks",
    "historian.formats.header": "historian.layout.header",
    "historian.formats.short_numbers": "historian.files.blocks",
    "historian.formats.splitting": "historian.files.dialect",
    "historian.formats.structured": "historian.files.structured",
    "historian.formats.text": "historian.files.text",
    "historian.formats.workbook": "historian.files.workbook",
    "historian.grid": "historian.resampling.grid",
    "historian.keys": "historian.parsing.tag_names",
    "historian.layout": "historian.layout.roles",
    "historian.mixtures": "historian.parsing.tag_splitting",
    "historian.numerals": "historian.values.numbers",
    "historian.ordering": "historian.resampling.ordering",
    "historian.quality": "historian.diagnostics.data_summary",
    "historian.rows": "historian.parsing.special_rows",
    "historian.samples": "historian.resampling.lab_samples",
    "historian.selection": "historian.resampling.row_filters",
    "historian.sources": "historian.files.sources",
    "historian.stamps": "historian.timestamps.parsing",
    "historian.table": "historian.files.cells",
    "historian.time_columns": "historian.layout.time_columns",
    "historian.values": "historian.values.readings",
    "historian.zones": "historian.timestamps.zones",
    "online.affine": "online.fitting.affine",
    "online.anatomy": "core.pipeline",
    "online.anatomy:Anatomy": "core.pipeline:Steps",
    "online.calibration": "online.lab_update.tuning",
    "online.catalogue": "online.persistence.catalogue",
    "online.codec": "online.persistence.codec",
    "online.commissioning": "online.fitting.commissioning",
    "online.correction": "online.lab_update.bias online.lab_update.intervals",
    "online.correction:Correction": "online.lab_update.bias:BiasUpdate",
    "online.dependence": "core.statistics.autocorrelation",
    "online.habits": "online.validation.tag_limits",
    "online.habits:Habits": "online.validation.tag_limits:TagLimits",
    "online.history": "online.lab_update.issued_estimates",
    "online.history:History": "online.lab_update.issued_estimates:IssuedEstimates",
    "online.outliers": "online.fitting.outliers",
    "online.schedule": "online.lab_update.arrivals",
    "online.screen": "online.validation.screen",
    "online.spreadsheet": "core.spreadsheet",
    "online.status": "online.validation.status",
    "online.storage": "online.persistence.sensor_file",
    "online.tracking": "estimators.fir.tracker",
    "online.training": "online.fitting.sparse_samples",
    "plants.binary": "plants.columns.binary",
    "plants.binary_steady": "plants.columns.binary_steady",
    "plants.identification": "plants.identification.record",
    "plants.kaibel": "plants.columns.kaibel",
    "plants.kaibel_stages": "plants.columns.kaibel_stages",
    "plants.kaibel_steady": "plants.columns.kaibel_steady",
    "plants.shrinkage": "plants.identification.ridge",
    "plants.specifications": "plants.columns.specifications",
    "plants.stages": "plants.columns.stages",
    "plants.subspace": "plants.identification.subspace",
    "plants.windows": "plants.identification.windows",
    "report.history": "report.on_data.sections",
    "report.history_figures": "report.on_data.figures",
    "report.selection": "report.on_model.sensor_sets",
    "report.study": "report.on_model.sections",
    "report.study_figures": "report.on_model.figures",
    "robust.balancing": "robust.ssv.balancing",
    "robust.blocks": "robust.ssv.blocks",
    "robust.bounds": "robust.ssv.bounds",
    "robust.cones": "robust.ssv.upper.cones",
    "robust.hinf": "core.lti.hinf",
    "robust.interconnection": "robust.loop.interconnection",
    "robust.linearization": "robust.loop.linearization",
    "robust.loop": "robust.loop.estimator_loop",
    "robust.loop_analysis": "robust.loop.analysis",
    "robust.loop_responses": "robust.loop.responses",
    "robust.loop_simulation": "robust.loop.simulation",
    "robust.loop_stability": "robust.loop.stability",
    "robust.loop_terms": "robust.loop.settings",
    "robust.loop_terms:Terms": "robust.loop.settings:LoopSettings",
    "robust.lower": "robust.ssv.lower",
    "robust.peaks": "robust.ssv.peaks",
    "robust.pid": "robust.loop.pid",
    "robust.probing": "core.probing",
    "robust.reducible": "robust.ssv.reducible",
    "robust.reduction": "core.lti.reduction",
    "robust.regressors": "core.pipeline",
    "robust.skew": "robust.ssv.skewed",
    "robust.spikes": "robust.ssv.spikes",
    "robust.sweep": "robust.ssv.sweep",
    "robust.tuning": "robust.loop.tuning robust.loop.tuning.pairing",
    "robust.upper": "robust.ssv.upper.dispatch",
    "robust.upper_interior": "robust.ssv.upper.interior_point",
    "robust.upper_newton": "robust.ssv.upper.newton",
    "robust.upper_subspace": "robust.ssv.upper.subspace",
    "robust.weights": "robust.loop.weights",
    "robust.wiring": "core.lti.connection core.lti.delays",
    "soc.derivatives": "soc.problem.derivatives",
    "soc.factors": "soc.problem.factors",
    "soc.from_data": "soc.problem.from_data",
    "soc.from_plant": "soc.problem.from_plant",
    "soc.information": "soc.problem.information",
    "soc.pi_design": "soc.pi.design",
    "soc.pi_direct": "soc.pi.direct",
    "soc.pi_evaluation": "soc.pi.evaluation",
    "soc.pi_iteration": "soc.pi.lmi_iteration",
    "soc.pi_limits": "soc.pi.limits",
    "soc.pi_limits:Chart": "soc.pi.limits:Parametrization",
    "soc.pi_lmi": "soc.pi.lmi",
    "soc.pi_loop": "soc.pi.loop",
    "soc.pi_objective": "soc.pi.objective",
    "soc.pi_start": "soc.pi.start",
    "soc.problem": "soc.problem.local",
    "soc.quasi_newton": "soc.pi.quasi_newton",
    "soc.simc": "soc.pi.simc",
    "soc.steady_model": "soc.problem.steady_model",
    "soc.subset_bounds": "soc.subsets.bounds",
    "soc.subset_design": "soc.subsets.experiment_design",
    "soc.subset_search": "soc.subsets.branch_and_bound",
    "soc.subsets": "soc.subsets.best",
}
_MODULES = {key.partition(":")[0] for key in MOVED}
_FORMER = _MODULES | {path.rpartition(".")[0] for path in _MODULES}


def _former_name(path: str, name: str) -> Any:
    """Return what ``softsensor.<path>.<name>`` used to be."""
    if renamed := MOVED.get(f"{path}:{name}"):
        home, _, name = renamed.partition(":")
        return getattr(import_module(f"softsensor.{home}"), name)
    if f"{path}.{name}" in MOVED:
        return import_module(f"softsensor.{path}.{name}")
    # Python also asks a package for its submodules, before it imports them.
    is_submodule = PathFinder.find_spec(name, vars(sys.modules[f"softsensor.{path}"]).get("__path__", []))
    if not (is_submodule or name.startswith("__")):
        for home in MOVED.get(path, "").split():
            if name in (names := vars(import_module(f"softsensor.{home}"))):
                return names[name]
    raise AttributeError(f"module 'softsensor.{path}' has no attribute {name!r}")


def migrate_pickle(cls: type, state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the present attributes for those in an older pickle. Only such a pickle loads the migrations."""
    return import_module("softsensor.online.persistence.pickles").current_attributes(cls, state, version)


class _Loader:
    """Loads a module, or makes an empty one for a path that is gone, and adds its former names."""

    def __init__(self, path: str, loader: Any) -> None:
        self._path, self._loader = path, loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._loader:
            self._loader.exec_module(module)
        vars(module)["__getattr__"] = partial(_former_name, self._path)


class FormerPaths:
    """The import hook that serves the table."""

    @staticmethod
    def find_spec(name: str, search: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, path = name.partition(".")
        if package != "softsensor" or path not in _FORMER:
            return None
        spec = PathFinder.find_spec(name, search) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(path, spec.loader)  # type: ignore[assignment]
        return spec

"""Keeps the module paths and names of earlier releases importable.

Each of the other packages imports this one first. To move or rename something, add a row to
`MOVES`; nothing is left behind in the old place. The project's own code uses only the new names.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MOVES = {
    # "old module": "new module". A package takes its modules with it.
    "flows.artifacts": "flows.engine.artifacts",
    "flows.discretion": "flows.engine.redaction",
    "flows.launch": "flows.cli.launch",
    "flows.memory": "flows.engine.memory",
    "flows.progress": "flows.engine.progress",
    "flows.runtime": "flows.engine.runtime",
    "flows.server": "flows.engine.server",
    "flows.server_process": "flows.engine.server_process",
    "flows.serving": "flows.cli.serving",
    "flows.terminal": "flows.cli.terminal",
    "flows.workers": "flows.engine.workers",
    "mnar_kernels.gaussian.doubt": "mnar_kernels.gaussian.variance_inflation",
    "mnar_kernels.logistic": "mnar_kernels.regression",
    "tasks.arrival": "tasks.ingest.arrival",
    "tasks.cell_table": "tasks.imputation.cell_table",
    "tasks.cells": "tasks.ingest.cells",
    "tasks.changes": "tasks.quality.drift",
    "tasks.compare.verdict": "tasks.compare.recommendation",
    "tasks.describe": "tasks.quality.describe",
    "tasks.disguises": "tasks.ingest.sentinel_codes",
    "tasks.draws": "tasks.imputation.draws",
    "tasks.encoding": "tasks.features.encoding",
    "tasks.evaluate": "tasks.risk.validation",
    "tasks.extract": "tasks.ingest.extract",
    "tasks.impute": "tasks.imputation.fills",
    "tasks.inference": "tasks.ingest.type_inference",
    "tasks.mechanisms": "tasks.imputation.mechanisms",
    "tasks.methods": "tasks.imputation.methods",
    "tasks.model": "tasks.risk.model",
    "tasks.numbers": "tasks.ingest.numbers",
    "tasks.oddities": "tasks.quality.diagnostics",
    "tasks.outliers": "tasks.quality.outliers",
    "tasks.provenance": "tasks.release.provenance",
    "tasks.publish": "tasks.release.publish",
    "tasks.quality.sentinel_codes": "tasks.ingest.sentinel_codes",
    "tasks.reading": "tasks.ingest.readers",
    "tasks.releases": "tasks.release.releases",
    "tasks.resolution": "tasks.ingest.resolution",
    "tasks.results": "tasks.release.results",
    "tasks.sensitivity": "tasks.risk.sensitivity",
    "tasks.settings": "tasks.features.settings",
    "tasks.storage_types": "tasks.ingest.storage_types",
    "tasks.store": "tasks.release.store",
    "tasks.stored_model": "tasks.release.stored_model",
    # "module:*": "the module that has any other name it once had"
    "flows.cli:*": "flows.cli.commands",
    "flows.steps:*": "flows.engine.step",
    "mnar_kernels.regression.problem:*": "mnar_kernels.regression.evaluation",
    "tasks.ingest:*": "tasks.ingest.loading",
    "tasks.quality:*": "tasks.quality.gate",
    # "module:old name": "module:new name", with each module under its present path
    "expectations.errors:PassingFault": "expectations.errors:TransientError",
    "flows.cli.launch:require_server": "flows.engine.connection:require_server",
    "flows.engine.redaction:discreetly": "flows.engine.redaction:redacted",
    "flows.engine.runtime:SETTLE_SECONDS": "flows.engine.connection:SETTLE_SECONDS",
    "flows.engine.runtime:reporting_to": "flows.engine.connection:reporting_to",
    "flows.parameters:Optional": "flows.parameters:OptionalText",
    "flows.parameters:Required": "flows.parameters:RequiredText",
    "mnar_kernels.gaussian.coordinates:Summit": "mnar_kernels.optimisation:Optimum",
    "mnar_kernels.gaussian.coordinates:climb": "mnar_kernels.optimisation:maximise",
    "mnar_kernels.gaussian.evidence:weigh": "mnar_kernels.gaussian.evidence:compare_mechanisms",
    "mnar_kernels.gaussian.imputer:DRAW_TOLERANCE": "mnar_kernels.gaussian.sampling:DRAW_TOLERANCE",
    "mnar_kernels.gaussian.variance_inflation:Doubt": (
        "mnar_kernels.gaussian.variance_inflation:VarianceInflation"
    ),
    "mnar_kernels.regression.exact:maximise": "mnar_kernels.regression.exact:fit_jointly",
    "mnar_kernels.regression.estimator:PREDICTION_DRAWS": (
        "mnar_kernels.regression.logistic:PREDICTION_DRAWS"
    ),
    "mnar_kernels.regression.estimator:IncompleteLogisticRegression": (
        "mnar_kernels.regression.logistic:IncompleteLogisticRegression"
    ),
    "mnar_kernels.regression.exact:FLATTENING": (
        "mnar_kernels.regression.families.logistic:FLATTENING"
    ),
    "mnar_kernels.regression.exact:ROUGH_STEPS": (
        "mnar_kernels.regression.families.logistic:ROUGH_STEPS"
    ),
    "mnar_kernels.regression.selection:MISTRUST": "mnar_kernels.regression.search:MISTRUST",
    "mnar_kernels.regression.selection:RIVALRY": "mnar_kernels.regression.search:RIVALRY",
    "mnar_kernels.regression.selection:SLACK": "mnar_kernels.regression.search:SLACK",
    "mnar_kernels.sensitivity:ROUGH_GAIN": "mnar_kernels.regression.shift_path:ROUGH_GAIN",
    "mnar_kernels.sensitivity:TOLERANCE": "mnar_kernels.regression.shift_path:TOLERANCE",
    "tasks.compare.recommendation:Verdict": "tasks.compare.recommendation:Recommendation",
    "tasks.compare.trials:CLASSIFIERS": "tasks.compare.rivals:CLASSIFIERS",
    "tasks.compare.trials:METRICS": "tasks.compare.rivals:METRICS",
    "tasks.imputation.draws:write_draw": "tasks.release.publish:write_draw",
    "tasks.ingest.readers.header:TOTALS_NOTE": "tasks.ingest.readers.row_kinds:TOTALS_NOTE",
    "tasks.ingest.readers.header:is_totals_label": (
        "tasks.ingest.readers.row_kinds:is_totals_label"
    ),
    "tasks.ingest.resolution:require_modellable": (
        "tasks.ingest.column_resolution:require_modellable"
    ),
    "tasks.quality.diagnostics:Oddities": "tasks.quality.diagnostics:Diagnostics",
    "tasks.quality.diagnostics:_lifeless": "tasks.quality.diagnostics:_empty_or_constant",
    "tasks.quality.diagnostics:find_oddities": "tasks.quality.diagnostics:diagnose",
    "tasks.ingest.sentinel_codes:disguised_gaps": "tasks.ingest.sentinel_codes:suspected_codes",
    "tasks.release.publish:reject": "tasks.report.rejection:reject",
    "tasks.report.odds:Step": "tasks.report.odds:Increment",
    "tasks.report.odds:steps": "tasks.report.odds:increments",
    "tasks.risk.validation:Evaluation": "tasks.risk.validation:Validation",
}

_PACKAGES = ("expectations.", "flows.", "mnar_kernels.", "tasks.")


def current_class_name(stored: str) -> str:
    """Today's name for a class of `mnar_kernels` that a model.json names."""
    for old, new in MOVES.items():
        if old.startswith("mnar_kernels.") and old.endswith(f":{stored}"):
            return new.partition(":")[2]
    return stored


def _new_path(module: str) -> str | None:
    package, _, leaf = module.rpartition(".")
    return MOVES.get(module) or (f"{MOVES[package]}.{leaf}" if package in MOVES else None)


def _moved_name(module: ModuleType, name: str) -> Any:
    """What a module answers when it is asked for a name that it does not have."""
    path = module.__name__
    if new := MOVES.get(f"{path}:{name}"):
        home, _, new_name = new.partition(":")
        return getattr(import_module(home), new_name)
    heir = MOVES.get(f"{path}:*")
    for old, new in MOVES.items():  # a renamed name, asked of a module that only imports it
        if old.endswith(f":{name}") and (renamed := new.partition(":")[2]) in vars(module):
            return vars(module)[renamed]
    if name == "__all__":  # for `from module import *`
        names = [*vars(module), *(vars(import_module(heir)) if heir else ())]
        names += [old.partition(":")[2] for old in MOVES if old.startswith(f"{path}:")]
        return [name for name in names if name[0] not in "_*"]
    # `from package import module` asks here first, and must not pay for importing the heir.
    submodule = "__path__" in vars(module) and PathFinder.find_spec(name, module.__path__)
    if heir and not submodule and not name.startswith("__") and hasattr(import_module(heir), name):
        return getattr(import_module(heir), name)
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


class _Alias(Loader):
    """Makes an old path the very same module as the new one."""

    def __init__(self, new: str) -> None:
        self.new = new

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.new)


class _WithMovedNames(Loader):
    """Loads a module as usual, and then lets it answer for the names that it has lost."""

    def __init__(self, usual: Loader) -> None:
        self.usual = usual

    def exec_module(self, module: ModuleType) -> None:
        self.usual.exec_module(module)
        vars(module)["__getattr__"] = lambda name: _moved_name(module, name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.usual, name)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if new := _new_path(name):
            return ModuleSpec(name, _Alias(new))
        spec = PathFinder.find_spec(name, path) if name.startswith(_PACKAGES) else None
        if spec and spec.loader:
            spec.loader = _WithMovedNames(spec.loader)
        return spec


sys.meta_path.insert(0, _Finder())

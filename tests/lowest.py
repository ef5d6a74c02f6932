"""Prints each dependency pinned to its lower bound, for `make lowest`."""

import tomllib

from packaging.requirements import Requirement

from benchmarks.shared import ROOT

project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
for text in [*project["dependencies"], *project["optional-dependencies"]["dask"]]:
    requirement = Requirement(text)
    (bound,) = (s.version for s in requirement.specifier if s.operator == ">=")
    print(f"{requirement.name}=={bound}")

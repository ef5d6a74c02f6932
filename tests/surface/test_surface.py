"""Whatever a release offered to programs is still there. Each JSON file here is one release's.

The columns of a release's tables are pinned by tests/formats.
"""

import json
import pickle
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest

from benchmarks.shared import ROOT
from mnar_moves import MOVES
from tests.surface import describe

RELEASES = {p.stem: json.loads(p.read_text("utf-8")) for p in Path(__file__).parent.glob("*.json")}
each_release = pytest.mark.parametrize("pinned", RELEASES.values(), ids=RELEASES)


def accepts(now, then):
    """Whether every call that suited the parameters `then` suits those of `now`."""
    now, then = now.split(), then.split()
    by_position = [p for p in then if p[0] not in "*."]
    kept = all(p in now or p.lstrip("*") in now for p in then)
    optional = all("=" in p or p[0] == "." for p in now if p not in then)
    return now[: len(by_position)] == by_position and kept and optional


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("a b=1 *c=2", True),
        ("a b=1 d=0 *c=2", True),
        ("b=1 a *c=2", False),
        ("a b=2 *c=2", False),
        ("a b=1", False),
        ("a b=1 *c=2 *d", False),
    ],
)
def test_the_rule_for_signatures(now, fits):
    assert accepts(now, "a b=1 *c=2") == fits


@each_release
def test_every_name_imports_and_takes_the_same_calls(pinned):
    broken = []
    for path, names in pinned["names"].items():
        module = import_module(path)
        for key, then in names.items():
            name, _, member = key.partition(".")
            value = getattr(module, name)
            now = describe.entries(name, value).get(key)
            if (member and not hasattr(value, member)) or (
                then is not None and not accepts(now, then)
            ):
                broken.append(f"{path}.{key}")
    assert broken == []


@each_release
def test_every_flag_and_spec_key_stays_with_its_default(pinned):
    for part, today in (("flags", describe.flags()), ("spec", describe.spec_keys())):
        for group, items in pinned[part].items():
            assert {key: today[group][key] for key in items} == items
    for command, flags in pinned["flags"].items():
        added = {v for flag, v in describe.flags()[command].items() if flag not in flags}
        assert "required" not in added


def test_the_docs_name_what_is_public():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    public = [name for names in describe.PUBLIC.values() for name in names.split()]
    results = ("Refreshed", "ScoredFile", "Compared")
    assert [name for name in public if name not in page and name not in results] == []


OLD_PROGRAM = """
import tasks.reading.source
from tasks import cells, impute
from tasks.ingest import *
from tasks.quality import check_quality
from mnar_kernels.gaussian.doubt import Doubt
import tasks.imputation.fills, tasks.ingest.readers.source
assert impute is tasks.imputation.fills and Ingested.__module__ == "tasks.ingest.loading"
assert tasks.reading.source is tasks.ingest.readers.source
"""


@pytest.mark.slow
def test_an_old_path_is_the_new_module_in_a_fresh_process(tmp_path):
    subprocess.run([sys.executable, "-c", OLD_PROGRAM], cwd=tmp_path, check=True)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError):
        from tasks.ingest import nothing  # noqa: F401
    with pytest.raises(ImportError):
        import_module("tasks.reading.nothing")


def test_an_old_pickle_finds_its_class():
    found = pickle.loads(b"cmnar_kernels.gaussian.doubt\nDoubt\n.")
    assert found.__name__ == "VarianceInflation"


def test_our_own_code_uses_no_old_path():
    sources = [f.read_text("utf-8") for p in describe.PACKAGES for f in (ROOT / p).rglob("*.py")]
    old = [path for path in MOVES if ":" not in path]
    assert [p for p in old if any(f"from {p} " in s or f"from {p}." in s for s in sources)] == []


@pytest.mark.parametrize("path", ["refreshing.refresh", "scoring.score", "comparing.compare"])
def test_stored_deployments_find_their_flows(path):
    from prefect.flows import load_flow_from_entrypoint

    assert load_flow_from_entrypoint(f"flows.{path}").name == f"mnar-{path.split('.')[1]}"


def test_the_version(mnar):
    ran = mnar("--version")
    assert (ran.code, ran.text) == (0, f"mnar-pipeline {version('mnar-pipeline')}\n")

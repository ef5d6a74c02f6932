import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import pytest
from filelock import FileLock
from hypothesis import settings
from threadpoolctl import threadpool_limits

import expectations  # noqa: F401  switches telemetry off
from benchmarks.shared import ROOT
from flows.cli import commands
from flows.cli.launch import QUIET
from flows.engine import memory
from flows.engine.server import LocalServer
from tests.helpers import MNAR, latest

# Before Prefect is imported: the tests touch no real server and no real home.
for name in [name for name in os.environ if name.startswith("PREFECT_API")]:
    del os.environ[name]
HOME = tempfile.TemporaryDirectory(prefix="mnar-tests-")
os.environ.update(QUIET, PREFECT_HOME=HOME.name)
# A test that searches the server's events need not wait the usual five seconds for them.
os.environ["PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


# The longest files, which start first so that the workers end together on short ones. The second
# runs the demo, for which no worker then has to wait.
FIRST = [
    "flows/cli/test_serve.py",
    "flows/cli/test_commands.py",
    "flows/test_always_finishes.py",
    "flows/engine/test_dask.py",
    "tasks/pipeline/test_storage.py",
    "test_docs.py",
    "tasks/report/test_report.py",
    "tasks/risk/test_outcomes.py",
    "tasks/quality/test_findings.py",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs a Prefect server or a browser is slow, and so left out of `make quick`."""
    for item in items:
        if {"server", "served", "demo_run", "text_of"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    places = {ROOT / "tests" / name: place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path, len(FIRST)))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def no_collection_between_steps():
    """A worker that has run many tests is large enough to pay for one at every step of a flow."""
    with memory.importing():  # as the command does; collecting the tests has imported the rest
        import great_expectations  # noqa: F401
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "WORTH_BYTES", float("inf"))
        yield


@pytest.fixture(scope="session")
def server():
    """One real Prefect server, for this process and for the commands that it starts."""
    with LocalServer() as local, pytest.MonkeyPatch.context() as patch:
        from flows.engine.connection import reporting_to

        for name, value in local.settings.items():
            patch.setenv(name, value)
        with reporting_to(local):
            yield local


@pytest.fixture(scope="module")
def text_of():
    """Gives the text of a folder's report, which must read well. One browser serves a file."""
    from tests.browser import assert_reads_well, chromium

    with chromium() as browser:
        yield lambda folder: assert_reads_well(browser, folder / "report.html")


@dataclass
class Ran:
    code: int
    text: str


@pytest.fixture
def mnar(capsys, monkeypatch, request):
    """Runs the command in this process, which saves seconds of imports each time."""

    def run(*arguments):
        if arguments[0] in ("demo", "refresh", "score", "compare"):
            assert request.node.get_closest_marker("slow"), "a test that runs a flow is slow"
            request.getfixturevalue("server")
        monkeypatch.setattr(sys, "argv", ["mnar", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            commands.main()
        return Ran(stop.value.code or 0, "".join(capsys.readouterr()))

    return run


def _watched(folder):
    """An environment that logs sockets, without the settings that the product must make."""
    (folder / "site").mkdir(exist_ok=True)
    shutil.copy(ROOT / "tests/socket_watch.py", folder / "site/sitecustomize.py")
    ours = ("PREFECT", "GX_", "DO_NOT_TRACK", "CI", "PYTEST")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)} | {
        "PYTHONPATH": os.pathsep.join([str(folder / "site"), str(ROOT)]),
        "SOCKET_LOG": str(folder / "sockets.log"),
        "PREFECT_HOME": os.environ["PREFECT_HOME"],
    }


@pytest.fixture(scope="session")
def demo_run(tmp_path_factory):
    """The folder in which `mnar demo` ran, once for all the workers, and its code and output.

    It has no server, and modules of the user's with our packages' names lie beside it. Its file
    `sockets.log` has the process and the host of each use of a socket.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared-demo"
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "ran.json").exists():
            (folder / "flows").mkdir(parents=True, exist_ok=True)
            for module in ("flows/__init__.py", "tasks.py"):
                (folder / module).write_text("raise SystemExit('the wrong module')")
            ran = subprocess.run(
                [MNAR, "demo"], cwd=folder, env=_watched(folder), capture_output=True, text=True
            )
            (folder / "ran.json").write_text(json.dumps([ran.returncode, ran.stdout, ran.stderr]))
    return folder, *json.loads((folder / "ran.json").read_text())


@pytest.fixture(scope="session")
def demo(demo_run):
    """Its release."""
    return latest(demo_run[0] / "mnar-demo")

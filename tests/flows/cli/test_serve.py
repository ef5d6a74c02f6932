"""`mnar serve` and a team's work pool, with a real server and a real browser."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from filelock import FileLock
from playwright.sync_api import expect

from benchmarks.shared import ROOT
from tests.browser import chromium
from tests.helpers import MNAR, QUICK, assert_gone, assert_whole, latest, registry, without_server
from tests.listener import listening

PATIENCE = 150


@contextmanager
def serving(folder, environment, *flags, more=""):
    """Started beside a user's modules `flows` and `tasks`, which must not be imported."""
    (folder / "flows").mkdir()
    for module in ("flows/__init__.py", "tasks.py"):
        (folder / module).write_text("raise SystemExit('the wrong module')")
    (folder / "spec.toml").write_text(
        'name = "ward"\nid = "patient"\noutcome = "died"\n' + QUICK + more
    )
    registry().rename(columns={"pulse": "**pulse** <i>"}).to_parquet(folder / "extract-1.parquet")
    command = [
        MNAR,
        "serve",
        "--extract",
        "extract-*.parquet",
        "--out",
        "out",
        "--spec",
        "spec.toml",
        *flags,
    ]
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            said = ""
            while "Ctrl-C" not in said and (line := process.stdout.readline()):
                said += line
            assert "Ctrl-C" in said, said
            yield SimpleNamespace(process=process, folder=folder, said=said)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Behind a proxy, and with an inbox for its notifications."""
    flags = ["--port", "0", "--cron", "* * * * *", "--timezone", "Europe/Paris"]
    folder = tmp_path_factory.mktemp("served")
    with listening() as proxy, listening() as inbox:
        environment = without_server(PREFECT_HOME=str(folder / "home"), http_proxy=proxy.origin)
        environment |= {"no_proxy": "localhost", "NO_PROXY": "localhost"}
        notify = f'[notify]\nurl = "{inbox.origin}/hook"\n'
        with serving(folder, environment, *flags, more=notify) as found:
            found.environment, found.proxy, found.inbox = environment, proxy, inbox
            found.origin = origin_of(found)
            found.api = httpx.Client(base_url=f"{found.origin}/api")
            yield found


def origin_of(served):
    return served.said.split("UI: ")[1].split("/v2/")[0]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return found


def test_it_binds_loopback_and_accepts_only_its_own_origin(served):
    tree = psutil.Process(served.process.pid).children(recursive=True)
    listening = {c.laddr.ip for p in tree for c in p.net_connections() if c.status == "LISTEN"}
    assert listening == {"127.0.0.1"}
    for headers, status in (
        ({"Origin": served.origin}, 200),
        ({"Origin": "http://other.test"}, 403),
        ({"Host": "other.test"}, 403),
    ):
        assert httpx.get(f"{served.origin}/api/health", headers=headers).status_code == status


def test_the_form_is_described_and_validated(served):
    deployment = httpx.get(f"{served.origin}/api/deployments/name/mnar-refresh/ward").json()
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Paris"
    fields = deployment["parameter_openapi_schema"]["properties"]
    assert all(field["description"] for field in fields.values())
    for flow in ("refresh", "score", "compare"):
        found = served.api.get(f"/deployments/name/mnar-{flow}/ward").json()
        assert (found["tags"], found["description"].split()[0]) == ([flow], flow.capitalize())
    assert "soft" in fields["method"]["enum"]
    run = f"{served.origin}/api/deployments/{deployment['id']}/create_flow_run"
    for wrong in ({"method": "magic"}, {"out": ""}):
        assert httpx.post(run, json={"parameters": wrong}).status_code == 409


def test_a_second_registry_runs_beside_it_and_the_same_one_is_refused(served, tmp_path):
    def deployment(client):
        return client.get("/deployments/name/mnar-refresh/ward").json()

    with serving(tmp_path, served.environment, "--port", "0") as second:
        other = httpx.Client(base_url=f"{origin_of(second)}/api")
        assert deployment(other)["parameters"]["out"] == str(tmp_path / "out")
        second.process.terminate()
        assert second.process.wait(60) == 0
    first = deployment(served.api)
    assert (first["parameters"]["out"], first["paused"]) == (str(served.folder / "out"), False)
    again = [MNAR, "serve", "--extract", "x", "--out", "./out/../out", "--port", "0"]
    ran = subprocess.run(
        again, cwd=served.folder, env=served.environment, capture_output=True, text=True
    )
    assert (ran.returncode, "already serves" in ran.stderr) == (2, True)


def test_the_schedule_fires(served):
    """It takes up to a minute, part of which the tests above have filled."""
    wait_for((served.folder / "out/latest.json").exists)
    assert_whole(latest(served.folder / "out"))
    deployment = served.api.get("/deployments/name/mnar-refresh/ward").json()
    (schedule,) = deployment["schedules"]
    served.api.patch(  # the other tests start their runs themselves
        f"/deployments/{deployment['id']}/schedules/{schedule['id']}", json={"active": False}
    ).raise_for_status()
    names = {run["name"] for run in served.api.post("/task_runs/filter", json={}).json()}
    assert {"Read the extract", "Evaluate out of fold"} <= names


def custom_run(page, served, **fields):
    page.goto(f"{served.origin}/v2/")
    page.get_by_role("link", name="Deployments").first.click()
    page.get_by_role("row").filter(has_text="mnar-refresh").get_by_role("link", name="ward").click()
    page.get_by_role("button", name="Run", exact=True).click()
    page.get_by_role("menuitem", name="Custom run").click()
    for name, value in fields.items():
        page.get_by_role("textbox", name=name, exact=True).fill(str(value))
    page.get_by_role("button", name="Submit").click()
    page.get_by_text("View run").click()


def shot(page, name):
    if folder := os.environ.get("MNAR_SCREENSHOTS"):
        page.wait_for_timeout(1500)
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def log_of(served, run):
    logs = served.api.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run]}}})
    return [line["message"] for line in logs.json()]


def test_runs_started_in_the_browser(served):
    registry().assign(died=0).to_parquet(served.folder / "bad.parquet")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        custom_run(page, served, out=f"{served.folder / 'custom'} ")
        wait_for((served.folder / "custom/latest.json").exists)
        expect(page.get_by_text("Completed").first).to_be_visible(timeout=PATIENCE * 1000)
        assert_whole(latest(served.folder / "custom"))
        shot(page, "completed")
        run = page.url.split("?")[0].rsplit("/", 1)[1]
        record = f"{served.origin}/api/flow_runs/{run}"
        wait_for(lambda: httpx.get(record).json()["state_type"] == "COMPLETED")
        artifacts = httpx.post(
            f"{served.origin}/api/artifacts/filter",
            json={"artifacts": {"flow_run_id": {"any_": [run]}}},
        ).json()
        by_key = {artifact["key"]: artifact for artifact in artifacts}
        assert by_key.pop(None)["data"] == 100
        assert by_key.keys() == {
            f"ward-{what}"
            for what in ("quality", "mechanisms", "coefficients", "metrics", "report")
        }
        lines = wait_for(lambda: log_of(served, run))
        assert lines[0].startswith("The extract has 400 rows")
        assert not [line for line in lines if "Finished in state" in line]
        page.reload()
        with page.expect_popup() as opened:
            page.get_by_role("link", name=f"/reports/{run}").click()
        expect(opened.value.get_by_role("heading", name="Risk model").first).to_be_visible()
        page.goto(f"{served.origin}/v2/artifacts/artifact/{by_key['ward-mechanisms']['id']}")
        expect(page.get_by_role("cell", name="**pulse** <i>", exact=True)).to_be_visible(
            timeout=30_000
        )
        shot(page, "artifact")

        custom_run(
            page, served, extract=served.folder / "bad.parquet", out=served.folder / "refused"
        )
        expect(page.get_by_text("Failed", exact=True).first).to_be_visible(timeout=PATIENCE * 1000)

        def shows_the_reason():
            page.reload()  # the page stops following a run's log once the run has ended
            page.wait_for_timeout(2000)
            return page.get_by_text("0 events and 400 non-events").count()

        wait_for(shows_the_reason)
        shot(page, "refused")
    assert "ward: the extract was refused" in [n["title"] for n in served.inbox.bodies]


def start_run(client, parameters, flow="refresh"):
    deployment = client.get(f"/deployments/name/mnar-{flow}/ward").json()
    created = client.post(
        f"/deployments/{deployment['id']}/create_flow_run", json={"parameters": parameters}
    )
    return created.raise_for_status().json()["id"]


def state_of(served, run):
    return served.api.get(f"/flow_runs/{run}").json()["state_name"]


def test_waiting_refreshes_hold_up_no_score_and_a_killed_one_is_reported(served):
    def running():
        wanted = {"flow_runs": {"state": {"type": {"any_": ["RUNNING", "PENDING"]}}}}
        return served.api.post("/flow_runs/filter", json=wanted).json()

    wait_for(lambda: not running())
    with FileLock(served.folder / "out/.lock"):
        first = start_run(served.api, {})
        wait_for(running)
        relative = start_run(served.api, {"out": "here\n"})
        score = start_run(served.api, {}, "score")
        wait_for(lambda: state_of(served, score) == "Completed")
        wait_for(lambda: [run["state_name"] for run in running()] == ["Waiting"])
        assert state_of(served, relative) in ("Scheduled", "Late")
        for child in psutil.Process(served.process.pid).children():
            with suppress(psutil.Error):
                if child.environ().get("PREFECT__FLOW_RUN_ID", "").replace(
                    "-", ""
                ) == first.replace("-", ""):
                    child.kill()
        wait_for(lambda: any("killed" in sent["body"] for sent in served.inbox.bodies))
    (line,) = wait_for(lambda: log_of(served, relative))
    assert line.startswith("out is 'here', but a run from the UI or a schedule needs a full path")
    assert not list(served.folder.rglob("here*"))


def test_only_a_runs_own_report_is_served(served):
    for path in ("0" * 36, "..%2Fprefect.db"):
        assert b"SQLite" not in httpx.get(f"{served.origin}/reports/{path}").content
    assert httpx.get(f"{served.origin}/reports/{'0' * 36}").status_code == 404


def test_ctrl_c_in_the_middle_of_a_run_leaves_nothing(served):
    start_run(httpx.Client(base_url=f"{served.origin}/api"), {"force": True})
    parent = psutil.Process(served.process.pid)
    wait_for(lambda: len(parent.children(recursive=True)) > 1)
    children = parent.children(recursive=True)
    served.process.send_signal(signal.SIGINT)
    assert served.process.wait(60) == 0
    said = served.process.stdout.read()
    assert "Traceback" not in said
    assert said.count("needs a full path") == 1
    assert served.proxy.requests == []
    assert_gone(children)


def api(server):
    return httpx.Client(base_url=f"{server.origin}/api", auth=tuple(server.password.split(":")))


def test_it_uses_a_given_server_and_sigkill_orphans_no_run(server, tmp_path):
    with serving(tmp_path, dict(os.environ)) as served:
        assert "UI:" not in served.said
        elsewhere = [MNAR, "serve", "--extract", "x", "--out", tmp_path / "b", "--name", "ward"]
        clash = subprocess.run(elsewhere, capture_output=True, text=True, timeout=PATIENCE)
        assert (clash.returncode, "in use elsewhere" in clash.stderr) == (2, True)
        start_run(api(server), {"force": True})
        wait_for((tmp_path / "out/.lock").exists)
        children = psutil.Process(served.process.pid).children(recursive=True)
    assert children
    assert_gone(children)


@pytest.mark.parametrize(("flag", "value"), [("--cron", "nightly"), ("--timezone", "Mars/Olympus")])
def test_a_wrong_schedule_is_wrong_usage(server, tmp_path, flag, value):
    ran = subprocess.run(
        [MNAR, "serve", "--extract", "x", "--out", tmp_path, flag, value],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (ran.returncode, value in ran.stderr, "Traceback" in ran.stderr) == (2, True, False)


def test_prefect_yaml_deploys_to_a_process_pool(server, tmp_path):
    prefect, client = Path(sys.executable).with_name("prefect"), api(server)
    registry().to_parquet(tmp_path / "extract.parquet")
    start = [
        prefect,
        "worker",
        "start",
        "--pool",
        "mnar",
        "--type",
        "process",
        "--install-policy",
        "never",
    ]
    environment = os.environ | {"PREFECT_WORKER_QUERY_SECONDS": "1"}
    with subprocess.Popen(
        start, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL
    ) as worker:
        try:
            wait_for(lambda: client.get("/work_pools/mnar").is_success)
            deploy = [
                prefect,
                "--no-prompt",
                "deploy",
                "--prefect-file",
                ROOT / "deployments/prefect.yaml",
                "--all",
            ]
            subprocess.run(deploy, cwd=tmp_path, check=True, capture_output=True)
            deployed = {
                flow: client.get(f"/deployments/name/mnar-{flow}/registry").json()
                for flow in ("refresh", "score", "compare")
            }
            assert {found["work_pool_name"] for found in deployed.values()} == {"mnar"}
            parameters = {
                "extract": str(tmp_path / "extract.parquet"),
                "out": str(tmp_path / "out"),
                "spec": "",
            }
            client.post(
                f"/deployments/{deployed['refresh']['id']}/create_flow_run",
                json={"parameters": parameters},
            )
            wait_for((tmp_path / "out/latest.json").exists)
        finally:
            for process in [*psutil.Process(worker.pid).children(recursive=True), worker]:
                process.kill()
    assert_whole(latest(tmp_path / "out"))

import asyncio
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from flows.engine.busy_database import repeating_when_busy


def post(statuses):
    """The client's answer, and the bodies seen by an app that answers with each status in turn."""
    bodies, statuses = [], iter(statuses)

    async def app(scope, receive, send):
        bodies.append((await receive())["body"])
        status = next(statuses)
        await send({"type": "http.response.start", "status": status, "headers": []})
        await send({"type": "http.response.body", "body": str(status).encode()})
        if status == 503 and len(bodies) == 1:
            raise OSError("database is locked")

    async def ask():
        transport = httpx.ASGITransport(repeating_when_busy(app, (0, 0)))
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.post("http://127.0.0.1/", content=b"run")

    return asyncio.run(ask()), bodies


@pytest.mark.parametrize("statuses", [[201], [409], [503, 503, 201], [503, 503, 503]])
def test_only_a_busy_answer_is_repeated_and_not_for_ever(statuses):
    answer, bodies = post(statuses)
    assert (answer.status_code, answer.text) == (statuses[-1], str(statuses[-1]))
    assert bodies == [b"run"] * len(statuses)


def test_runs_started_at_once_are_each_created_once(server):
    password = tuple(server.password.split(":"))
    with httpx.Client(base_url=f"{server.origin}/api", auth=password, timeout=60) as client:
        flow = client.post("/flows/", json={"name": "crowded"}).json()["id"]
        deployment = client.post("/deployments/", json={"name": "ward", "flow_id": flow}).json()
        start = f"/deployments/{deployment['id']}/create_flow_run"
        with ThreadPoolExecutor(3) as pool:
            answers = list(pool.map(lambda _: client.post(start, json={}), range(12)))
        assert [answer.status_code for answer in answers] == [201] * 12
        created = client.post("/flow_runs/count", json={"flows": {"id": {"any_": [flow]}}})
        assert created.json() == 12
        client.delete(f"/flows/{flow}")

"""The local server's process. It prints its origin, then "ready", and ends with its input."""

import asyncio
import os
import socket
import sys
import threading
import time
from typing import Any

from filelock import FileLock

from flows.engine import memory
from flows.engine.busy_database import App, repeating_when_busy
from flows.engine.homes import home
from flows.engine.report_links import with_reports

GRACE_SECONDS = 5


def main() -> None:
    public = len(sys.argv) > 1
    try:
        listener = socket.create_server(("127.0.0.1", int(sys.argv[1]) if public else 0))
    except (OSError, OverflowError):
        print("busy", flush=True)
        return
    port = listener.getsockname()[1]
    origin = f"http://127.0.0.1:{port}"
    print(origin, flush=True)
    running: list[Any] = []
    # On Windows, loading a library touches standard input, and would wait for a read of it to end.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_parent, args=[pipe, running], daemon=True).start()
    os.environ.update(
        PREFECT_API_URL=f"{origin}/api",
        PREFECT_SERVER_UI_API_URL="/api",
        PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS=origin,
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home() / "ui"),
        PREFECT_SERVER_REGISTER_BLOCKS_ON_START=str(public),
        PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="WARNING",
    )
    asyncio.run(_serve(listener, port, public, running))
    os._exit(0)  # Prefect's exit hooks take seconds, and have nothing left to do


async def _serve(listener: socket.socket, port: int, public: bool, running: list[Any]) -> None:
    with memory.importing():
        import uvicorn
        from prefect.server.api.server import create_app

        app = repeating_when_busy(create_app(ephemeral=not public, final=True))
    password = os.environ.get("PREFECT_SERVER_API_AUTH_STRING", "")
    app = own_origin_only(with_reports(app, password), port)
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    # Two first starts would race in the database's migration.
    with FileLock(home() / "start.lock"):
        serving = asyncio.create_task(server.serve([listener]))
        while not server.started and not serving.done():
            await asyncio.sleep(0.02)
    if server.started:
        running.append(server)
        print("ready", flush=True)
    await serving


def own_origin_only(app: App, port: int) -> App:
    """CORS only hides answers from other sites; this also stops their requests and websockets."""
    hosts = {f"{name}:{port}" for name in ("127.0.0.1", "localhost")}

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        headers = {name: value.decode("latin-1") for name, value in scope.get("headers", ())}
        host = headers.get(b"host")
        same_origin = host in hosts and headers.get(b"origin") in (None, f"http://{host}")
        if same_origin or scope["type"] == "lifespan":
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": []})
            await send({"type": "http.response.body", "body": b"Only this server's own origin."})

    return guarded


def _end_with_parent(pipe: int, running: list[Any]) -> None:
    """The pipe closes however the parent ends, by SIGKILL too."""
    os.read(pipe, 1)
    for server in running:
        server.should_exit = True
        time.sleep(GRACE_SECONDS)
    os._exit(0)


if __name__ == "__main__":
    main()

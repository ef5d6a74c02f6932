"""A Prefect server on this machine, as a child process that ends when its parent does."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Self

from expectations.errors import MnarError, UsageError
from flows.engine.homes import home, usable
from flows.engine.proxy import spare_loopback

STOP_SECONDS = 10


class LocalServer:
    """Starts at once and in the background; `wait` returns when it answers.

    Without `port` it is private: a free port, a random password, no UI and no scheduler.
    `remark` is what the user should be told about its `home`, if anything.
    """

    def __init__(self, port: int | None = None, folder: Path | None = None) -> None:
        spare_loopback()
        self.password = os.environ.get("PREFECT_SERVER_API_AUTH_STRING", "")
        if port is None:
            self.password = f"mnar:{os.urandom(16).hex()}"
        self.home, self.remark = usable(folder or home())
        self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.log = self.home / "server.log"
        environment = os.environ | {"PREFECT_HOME": str(self.home)}
        if self.password:
            environment["PREFECT_SERVER_API_AUTH_STRING"] = self.password
        arguments = [] if port is None else [str(port)]
        with self.log.open("ab") as log:
            # -P and the working directory keep a user's package `flows` off the import path.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "flows.engine.server_process", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.home,
                env=environment,
                text=True,
                # Ctrl-C must not reach it, or a run could not record how it ended.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        self.origin = self._next_line()
        if self.origin == "busy":
            self.stop()
            raise UsageError(f"Port {port} is in use or not allowed. Choose another with --port.")
        self._ready = False

    @property
    def settings(self) -> dict[str, str]:
        """What a Prefect client needs in its environment."""
        password = {"PREFECT_API_AUTH_STRING": self.password} if self.password else {}
        return {"PREFECT_API_URL": f"{self.origin}/api", **password}

    def wait(self) -> None:
        self._ready = self._ready or self._next_line() == "ready"

    def stop(self) -> None:
        try:
            self.process.communicate(timeout=STOP_SECONDS)  # closing its input is the signal
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _next_line(self) -> str:
        assert self.process.stdout
        line: str = self.process.stdout.readline().strip()
        if not line:
            self.stop()
            raise MnarError(f"The local Prefect server did not start. Its log is {self.log}.")
        return line

"""Lets a browser open a run's report from the UI, where a link to a file would be blocked."""

import base64
import hmac
import os
import re
from pathlib import Path
from typing import Any

from flows.engine.busy_database import App
from flows.engine.homes import home

# Set by `mnar serve` to the origin of its local server. A team's server has no such route.
ORIGIN = "MNAR_REPORTS_AT"
_ROUTE = re.compile(r"/reports/([0-9a-f-]{36})")
_POLICY = b"sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def link_to(page: Path, run_id: str) -> str | None:
    """Offer one page under the run's id, and return its address."""
    if not (origin := os.environ.get(ORIGIN)):
        return None
    (folder := home() / "reports").mkdir(exist_ok=True)
    (folder / run_id).write_bytes(os.fsencode(page.absolute()))
    return f"{origin}/reports/{run_id}"


def with_reports(app: App, password: str) -> App:
    """The same ASGI app, which also answers with the pages that runs have offered, and no other."""
    expected = b"Basic " + base64.b64encode(password.encode())

    async def answering(scope: Any, receive: Any, send: Any) -> None:
        asked = scope["type"] == "http" and _ROUTE.fullmatch(scope["path"])
        if not asked:
            return await app(scope, receive, send)
        given = dict(scope["headers"]).get(b"authorization", b"")
        allowed = not password or hmac.compare_digest(given, expected)
        status, body = _page(asked[1]) if allowed else (401, b"This report needs the password.")
        headers = [
            (b"content-type", b"text/html; charset=utf-8"),
            (b"content-security-policy", _POLICY),
            *([] if allowed else [(b"www-authenticate", b'Basic realm="mnar"')]),
        ]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": body})

    return answering


def _page(run_id: str) -> tuple[int, bytes]:
    try:
        return 200, Path(os.fsdecode((home() / "reports" / run_id).read_bytes())).read_bytes()
    except OSError:
        return 404, b"This report is no longer there. Its release may have been removed."

"""Repeats a request that the local server's SQLite database was too busy to take.

SQLite refuses at once a transaction that read before another one wrote, as happens whenever the
scheduler and a user act together. Prefect answers 503 and leaves the repeating to its Python
client, so a run started from the browser or by another program would simply be lost.
"""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any

App = Callable[[Any, Any, Any], Awaitable[None]]
PAUSES = (0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0)  # in seconds


def repeating_when_busy(app: App, pauses: tuple[float, ...] = PAUSES) -> App:
    """The same ASGI app. Only the last attempt's 503 reaches the client."""

    async def repeating(scope: Any, receive: Any, send: Any) -> None:
        received: list[Any] = []
        for pause in pauses if scope["type"] == "http" else ():
            if await _answered(app, dict(scope), _replaying(received, receive), send):
                return
            await asyncio.sleep(pause)
        await app(scope, _replaying(received, receive), send)

    return repeating


async def _answered(app: App, scope: Any, receive: Any, send: Any) -> bool:
    busy = False

    async def unless_busy(message: Any) -> None:
        nonlocal busy
        busy = busy or message.get("status") == HTTPStatus.SERVICE_UNAVAILABLE
        if not busy:
            await send(message)

    try:
        await app(scope, receive, unless_busy)
    except Exception:  # Starlette raises the database's error again after answering
        if not busy:
            raise
    return not busy


def _replaying(received: list[Any], receive: Any) -> Callable[[], Awaitable[Any]]:
    """Gives the messages that earlier attempts read, and then new ones."""
    earlier = iter(received.copy())

    async def replay() -> Any:
        if (message := next(earlier, None)) is None:
            received.append(message := await receive())
        return message

    return replay

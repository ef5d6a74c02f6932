"""Sends a notification to one address. Neither an error nor a log shows that address."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

from expectations.errors import MnarError
from flows.engine.proxy import spare_loopback

PATIENCE_SECONDS = 20
# These write the address into their logs.
_TALKATIVE = ("apprise", "httpx", "httpcore", "urllib3", "requests")
_KINDS = {"failed": "failure", "refused": "failure", "warnings": "warning"}  # Apprise's


@dataclass(frozen=True)
class Notification:
    event: str
    title: str
    body: str


class UndeliveredError(MnarError):
    """A notification did not arrive."""


def deliver(notification: Notification, address: str) -> None:
    """`address` is one of Apprise's URLs, any other web address, or the name of a Prefect block."""
    spare_loopback()
    if "://" in address:
        reason = _attempt(partial(_to_url, notification, address))
    else:
        from flows.engine.connection import connected

        reason = "a block needs a Prefect server, and none could be used"
        with suppress(Exception), connected():
            reason = _attempt(partial(_to_block, notification, address))
    if reason:
        raise UndeliveredError(
            f"The notification to the url under [notify] was not sent: {reason}."
            " Check it with `mnar notify`."
        )


def _attempt(send: Callable[[], None]) -> str:
    """Why it failed, or nothing. A service that never answers is left to a separate thread."""
    reasons = [f"there was no answer in {PATIENCE_SECONDS} seconds"]

    def sending() -> None:
        try:
            with _unlogged():
                send()
            reasons.append("")
        except UndeliveredError as error:
            reasons.append(str(error))
        except Exception as error:  # whose text may hold the address
            reasons.append(f"it could not be delivered ({type(error).__name__})")

    sender = threading.Thread(target=copy_context().run, args=[sending], daemon=True)
    sender.start()
    sender.join(PATIENCE_SECONDS)
    return reasons[-1]


def _to_url(notification: Notification, url: str) -> None:
    from apprise import Apprise, AppriseAsset

    # The masks would make some services fetch Apprise's icons from the web.
    asset = AppriseAsset(
        app_id="mnar-pipeline", http_redirects=False, image_url_mask="", image_url_logo=""
    )
    service = Apprise.instantiate(url, asset)
    if service is None and url.lower().startswith(("http://", "https://")):
        return _post(notification, url)
    if service is None:
        raise UndeliveredError("Apprise knows no such kind of address, or a part of it is missing")
    sender, kind = Apprise(asset=asset), _KINDS.get(notification.event, "info")
    sender.add(service)
    if not sender.notify(notification.body, notification.title, kind, body_format="text"):
        raise UndeliveredError("the service refused it, or could not be reached")
    return None


def _post(notification: Notification, url: str) -> None:
    import httpx

    text = f"{notification.title}\n\n{notification.body}"  # what chat services show
    answer = httpx.post(url, json=vars(notification) | {"text": text}, timeout=PATIENCE_SECONDS)
    if not answer.is_success:  # a redirection too, which is not followed
        raise UndeliveredError(f"the answer had the status {answer.status_code}")


def _to_block(notification: Notification, name: str) -> None:
    """`name` is the block's name, alone or after its type's slug and a slash."""
    from prefect import get_client
    from prefect.blocks import notifications  # noqa: F401  registers their types
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    with get_client(sync_client=True) as client:
        saved = client.read_block_documents(include_secrets=False)
    slugs = [
        slug
        for block in saved
        if block.block_schema and "notify" in block.block_schema.capabilities and block.block_type
        if name in (block.name, slug := f"{block.block_type.slug}/{block.name}")
    ]
    if len(slugs) != 1:
        many = "several notification blocks" if slugs else "no notification block"
        raise UndeliveredError(f"the Prefect server has {many} of that name")
    block = Block.load(slugs[0])
    assert isinstance(block, NotificationBlock)
    with block.raise_on_failure():
        block.notify(notification.body, notification.title)  # type: ignore[unused-coroutine]


@contextmanager
def _unlogged() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _TALKATIVE)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)

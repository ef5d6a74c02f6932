"""`mnar status`: whether an output folder's latest release is whole and recent."""

from datetime import UTC, datetime
from pathlib import Path

from expectations.errors import ReleaseError, StaleReleaseError
from tasks.release import latest_link
from tasks.release.releases import Release, damaged, no_release
from tasks.release.store import Store, time_of
from tasks.wording import count


def status(root: Path, max_hours: float) -> list[str]:
    """Some lines about a release that is in order. Any other is an error, with its exit code."""
    store = Store(root)
    if not (folder := store.latest()):
        raise no_release(root)
    release = Release.open(folder)
    # A refresh moves the link a moment after its commit.
    if latest_link.is_wrong(root / "latest", folder) and not store.is_busy():
        raise ReleaseError(
            f"{root / 'latest'} does not lead to the latest release, {folder.name}. Read"
            " latest.json instead. The next refresh mends it."
        )
    try:
        created = datetime.fromisoformat(release.verified().manifest["created"])
        hours = (datetime.now(UTC) - created).total_seconds() / 3600
    except (KeyError, TypeError, ValueError):
        raise damaged(folder, "manifest.json") from None
    age = count(int(hours), "hour") if hours < 72 else count(int(hours / 24), "day")
    refusals = [r for r in store.refusals() if time_of(r) >= time_of(folder)]
    since = [f"An extract was refused since: {r / 'report.html'}" for r in refusals[-1:]]
    if hours > max_hours:
        late = (
            f"Release {folder.name} is whole, but {age} old, and the limit is {max_hours:g} hours."
        )
        raise StaleReleaseError("\n".join([late, *since]))
    warnings = count(len(release.manifest.get("warnings", ())), "warning")
    age = age if hours >= 1 else "under an hour"
    return [f"Release {folder.name} is whole and {age} old, with {warnings}.", *since]

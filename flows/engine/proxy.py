"""Keeps requests to this machine away from any proxy, which would receive their password."""

import os
from urllib.request import getproxies

LOOPBACK = ("127.0.0.1", "localhost", "::1")


def spare_loopback() -> None:
    """Child processes inherit the result. Every other host keeps the proxy that it had."""
    proxies = getproxies()
    direct = [host.strip() for host in proxies.pop("no", "").split(",") if host.strip()]
    if not proxies or "*" in direct:
        return
    # On Windows and macOS, any such variable hides the system's proxies, so they are spelt out.
    for scheme, address in proxies.items():
        os.environ.setdefault(f"{scheme}_proxy", address)
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys([*direct, *LOOPBACK]))

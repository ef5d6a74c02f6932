"""As a process's sitecustomize.py, it logs each use of a socket and refuses all but loopback."""

import os
import sys

EVENTS = "connect", "sendto", "bind", "getaddrinfo", "gethostbyname"


def watch(event, arguments):
    if event.startswith("socket.") and event[7:] in EVENTS:
        address = arguments[1] if event.endswith(("connect", "sendto", "bind")) else arguments
        if isinstance(address, tuple):
            host = address[0].decode() if isinstance(address[0], bytes) else address[0]
            with open(os.environ["SOCKET_LOG"], "a") as log:
                print(os.getpid(), host, file=log)
            if host not in ("127.0.0.1", "::1", "localhost"):
                raise PermissionError(host)


sys.addaudithook(watch)

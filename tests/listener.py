"""A web server on loopback that records what it is sent: an inbox, or a stand-in for a proxy."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def listening(status=200, **headers):
    heard = SimpleNamespace(requests=[], bodies=[], answering=threading.Event())
    heard.answering.set()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            heard.requests.append(self.path)
            heard.bodies.append(json.loads(body or "{}"))
            heard.answering.wait(10)
            self.send_response(status)
            for name, value in {"Content-Length": "0", **headers}.items():
                self.send_header(name, value)
            self.end_headers()

        do_GET = do_CONNECT = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        heard.host = f"127.0.0.1:{server.server_port}"
        heard.origin = f"http://{heard.host}"
        try:
            yield heard
        finally:
            heard.answering.set()
            server.shutdown()

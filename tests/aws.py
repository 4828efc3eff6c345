"""AWS on loopback: a moto server, and a proxy in front of it that can misbehave."""

import http.client
import os
import socket
import struct
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from moto.server import ThreadedMotoServer


@contextmanager
def moto_server(monkeypatch):
    """Yields its port. Every AWS client that is made meanwhile goes to it."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    for name in [name for name in os.environ if name.startswith("AWS_") and name != "AWS_EC2_METADATA_DISABLED"]:
        monkeypatch.delenv(name)
    settings = {"REGION": "us-east-1", "DEFAULT_REGION": "us-east-1", "ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b"}
    for name, value in (settings | {"ENDPOINT_URL": f"http://127.0.0.1:{port}"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    try:
        yield port
    finally:
        # Its state outlives the server.
        _ask(port, "POST", "/moto-api/reset", b"", {})
        server.stop()


def _ask(port, method, path, body, headers):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request(method, path, body, headers)
    reply = connection.getresponse()
    content = reply.read()
    connection.close()
    return reply.status, reply.getheaders(), content


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *arguments):
        pass

    def body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        chunks = []
        while size := int(self.rfile.readline().split(b";")[0], 16):
            chunks.append(self.rfile.read(size + 2)[:-2])
        while self.rfile.readline().strip():
            pass
        return b"".join(chunks)

    def relay(self):
        body, fault = self.body(), self.server.fault(self.command, self.path)
        if isinstance(fault, tuple):
            content = f"<Error><Code>{fault[1]}</Code><Message>No.</Message></Error>".encode()
            return self.answer(fault[0], [("Content-Length", len(content))], content)
        if isinstance(fault, int):
            time.sleep(fault)
            return self.reset()
        if fault == "reset":
            return self.reset()
        headers = {name: value for name, value in self.headers.items() if name.lower() != "transfer-encoding"}
        status, headers, content = _ask(self.server.behind, self.command, self.path, body, headers)
        if fault == "cut" and self.command == "GET":
            self.answer(status, headers, content[: len(content) // 2])
            return self.reset()
        return self.answer(status, headers, content)

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content * (self.command != "HEAD"))

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


@contextmanager
def faulty_proxy(monkeypatch, port, fault):
    """`fault(method, path)` gives None, (status, code), "reset", "cut" for half a reply, or seconds of silence."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as proxy, monkeypatch.context() as patch:
        proxy.behind, proxy.fault = port, fault
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
        try:
            yield
        finally:
            proxy.shutdown()

import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from loopwright.config import InputError, Refusal
from loopwright.simulator import ServiceClient


class Stranger(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer({"/moved": 302, "/broken": 500}.get(self.path, 200), "plain text")

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        heard = {"path": self.path, "token": self.headers["Authorization"], **body}
        self.answer(*((409, '{"error": "not now"}') if "output" in body else (200, json.dumps(heard))))

    def answer(self, status, text):
        self.send_response(status)
        self.send_header("Location", "/")
        self.send_header("Content-Length", str(len(text.encode()) + (self.path == "/short")))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


def test_requests_and_refusals(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Stranger) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        # Through a proxy, the path would arrive as a whole URL.
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "")
        client = ServiceClient(server.server_address, "secret")
        heard = client.command("a/ü ?", mode="auto")
        assert heard == {"path": "/api/loops/a%2F%C3%BC%20%3F", "token": "Bearer secret", "mode": "auto"}
        assert client.command("..", mode="auto")["path"] == "/api/loops/%2E%2E"
        assert client.get("/metrics") == "plain text"
        for request, reason in (
            (lambda: client.command("a", output=1.0), "^not now$"),
            (lambda: client.get("/broken"), "answered 500"),
            (lambda: client.get("/moved"), "answered 302"),
            (lambda: list(client.stream("/short")), "was cut short"),
            (client.loops, "is not a Loopwright service"),
        ):
            with pytest.raises(Refusal, match=reason):
                request()
        server.shutdown()
    with pytest.raises(Refusal, match="cannot be reached: Connection refused"):
        client.loops()
    with pytest.raises(InputError, match="finite"):
        client.command("a", setpoint=float("nan"))


def test_the_first_clients_can_be_made_in_several_threads_at_once():
    script = (
        "from concurrent.futures import ThreadPoolExecutor; from loopwright.simulator import ServiceClient\n"
        "list(ThreadPoolExecutor(4).map(ServiceClient, ['127.0.0.1:1'] * 4, 'abcd'))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0

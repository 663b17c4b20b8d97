"""Real Varnish servers and a small origin, all on loopback."""

import gzip
import os
import shutil
import socket
import subprocess
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

VARNISHD = shutil.which("varnishd", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
SECRET = 'an "odd" secret, with é and 0f3a9c'
_QUICK_START = [
    "backend_remote_error_holddown=0",
    "thread_pools=1",
    "thread_pool_min=40",
    "vsl_space=4m",
    "cc_command=exec cc -O0 -w -pthread -fpic -shared -Wl,-x -o %o %s",
]


class Answer(NamedTuple):
    status: int
    headers: object
    body: bytes

    @property
    def hit(self):
        return {"HIT": True, "MISS": False}[self.headers["X-Cache"]]

    @property
    def version(self):
        return int(self.body.split()[0])


class Varnish:
    """Runs `vcl` with the flags that its comment asks for."""

    def __init__(self, folder, vcl, secret=SECRET):
        folder.mkdir()
        (folder / "edge.vcl").write_text(vcl)
        self.folder, self.secret = folder, secret
        command = next(line for line in vcl.splitlines() if line.startswith("#   varnishd "))
        self._flags = command.partition(".vcl")[2].split()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.start()

    def start(self):
        environment = {"PATH": os.environ["PATH"]}
        if self.secret is not None:
            environment["CACHEPLAN_TOKEN"] = self.secret
        command = [VARNISHD, "-F", "-j", "none", "-T", "none", "-a", f"127.0.0.1:{self.port}"]
        command += ["-n", self.folder / "n", "-f", self.folder / "edge.vcl", *self._flags]
        command += [part for setting in _QUICK_START for part in ("-p", setting)]
        log = self.folder / "output"
        with log.open("w") as output:
            self.process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.02)
        self.stop()
        raise RuntimeError(f"varnishd did not start:\n{log.read_text()}")

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def get(self, target, headers=None, method="GET"):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, target, headers=headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def hits(self, *names):
        """Those of `names` that the cache serves."""
        return {name for name in names if self.get(f"/{name}").hit}

    def log(self):
        command = ["varnishlog", "-d", "-g", "raw", "-n", self.folder / "n"]
        return subprocess.run(command, capture_output=True, check=True).stdout


class Origin(ThreadingHTTPServer):
    """Serves any path. A body starts with the current version; the dicts are keyed by path."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.version = 0
        self.sizes, self.statuses, self.headers, self.faults = {}, {}, {}, {}
        self.before_answer = lambda path: None
        self.seen = []  # the path, headers and body size of each request
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """Varnish hangs up on answers that it refuses."""

    def take_paths(self):
        """How often each path was asked for since the last call."""
        seen, self.seen = self.seen, []
        return Counter(path for path, _, _ in seen)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        origin, path = self.server, self.requestline.split()[1]
        body = f"{origin.version} {self.headers['Host']} ".encode()
        body = body.ljust(origin.sizes.get(path, 100), b".")
        origin.seen.append((path, self.headers, len(body)))
        origin.before_answer(path)
        fault, headers = origin.faults.get(path), origin.headers.get(path, {})
        self.close_connection = fault in ("hang up", "truncate")
        if fault == "hang up":
            return
        if headers.get("Content-Encoding") == "gzip":
            body = gzip.compress(body)
        if headers.get("Transfer-Encoding") == "chunked":
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        else:
            headers = {"Content-Length": len(body), **headers}
        self.send_response(origin.statuses.get(path, 200))
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if fault == "truncate" else body)

    do_HEAD = do_POST = do_GET

    def log_message(self, *_):
        pass

"""A site's own Varnish configuration from `sites/`, running with or without the priced rule."""

import gzip
import subprocess
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from edge.servers import Varnish, require
from waiting import PATIENCE

EDIT_MARK = "# The operator's one edit goes here."


def site_text(name, edited=True):
    """The site's VCL, with the call that the manual asks for before a `return (deliver)`."""
    text = (Path(__file__).parent / "sites" / f"{name}.vcl").read_text()
    return text.replace(EDIT_MARK, "call cacheplan_consider;") if edited else text


@dataclass
class Page:
    """What the origin does for one path. A body starts with the number of its fetch, from 1."""

    headers: dict = field(default_factory=dict)
    size: int = 100
    text: str = ""
    statuses: list = field(default_factory=list)  # for the next fetches; None hangs up
    cut_short: bool = False
    gate: threading.Event | None = None  # a fetch waits for it
    fetches: list = field(default_factory=list)  # the URL and headers of each


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        page = self.server.pages[self.path.partition("?")[0]]
        page.fetches.append((self.path, self.headers))
        body = f"{len(page.fetches)} {self.path} {page.text}".encode().ljust(page.size, b".")
        if page.gate:
            page.gate.wait(PATIENCE)
        status, headers = page.statuses.pop(0) if page.statuses else 200, dict(page.headers)
        if status is None:
            # Varnish silently repeats a request that gets no byte, so this one gets a few.
            self.close_connection = True
            self.wfile.write(b"broken\r\n\r\n")
            return
        if status >= 500:
            headers = {}
        elif "ETag" in headers and self.headers["If-None-Match"] == headers["ETag"]:
            status, body = 304, b""
            headers = {name: headers[name] for name in ("ETag", "Cache-Control") if name in headers}
        now = time.time()
        if "Expires" in headers:
            headers["Expires"] = self.date_time_string(now + headers["Expires"])
        if headers.get("Content-Encoding") == "gzip":
            body = gzip.compress(body)
        if headers.get("Transfer-Encoding") == "chunked":
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        elif body:
            headers["Content-Length"] = len(body)
        self.send_response_only(status)
        for name, value in {"Date": self.date_time_string(now), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.close_connection = page.cut_short
        self.wfile.write(body[: len(body) // 2] if page.cut_short else body)

    do_POST = do_GET


class _Origin(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        """Varnish hangs up on answers that it abandons."""


class SiteCache:
    """A Varnish and an origin of its own, or the server on the port `upstream`."""

    def __init__(self, folder, vcl, flags="", upstream=None):
        require(Varnish)
        self._origin = _Origin(("127.0.0.1", 0), _Handler)
        self.pages = self._origin.pages = defaultdict(Page)
        threading.Thread(target=self._origin.serve_forever, args=(0.02,), daemon=True).start()
        backend = f'backend site {{ .host = "127.0.0.1:{upstream or self._origin.server_port}"; }}'
        head = f"#   varnishd -f site.vcl {flags}\nvcl 4.1;\n{backend}\n"
        self.varnish = Varnish(folder, head + vcl, secret=None)

    def stop(self):
        self.varnish.stop()
        self._origin.shutdown()
        self._origin.server_close()

    def get(self, url, headers=None, method="GET"):
        return self.varnish.get(url, headers, method)

    def served(self, url, headers=None):
        """`miss`, `hit`, or `grace` for a hit on an expired copy."""
        return self.get(url, headers).headers["X-Served"]

    def fetches(self, path):
        return len(self.pages[path].fetches)

    def logged(self, path, form):
        """The lines that varnishncsa has for the path so far."""
        command = ["varnishncsa", "-d", "-n", self.varnish.folder / "n", "-F", form]
        return subprocess.check_output(
            [*command, "-q", f'ReqURL eq "{path}"'], text=True
        ).splitlines()


class Pair(NamedTuple):
    """The same site with the priced rule, and without it."""

    ours: SiteCache
    stock: SiteCache

    def fill(self, path, headers, **settings):
        """Give both origins the page, and both caches a copy of it."""
        for cache in self:
            cache.pages[path] = Page(headers, **settings)
            assert cache.served(path) == "miss"

    def served(self, path, headers=None):
        return [cache.served(path, headers) for cache in self]

    def fetches(self, path):
        return [cache.fetches(path) for cache in self]

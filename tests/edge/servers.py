"""Real Varnish and nginx servers and a small origin, all on loopback."""

import gzip
import hashlib
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest
from waiting import PATIENCE, until

_PATH = f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin"
VARNISHD = shutil.which("varnishd", path=_PATH)
PURGE_MODULE = Path("/usr/lib/nginx/modules/ngx_http_cache_purge_module.so")
NGINX = PURGE_MODULE.exists() and shutil.which("nginx", path=_PATH)
SECRET = 'an "odd" secret, with é and 0f3a9c'
_QUICK_START = [
    "backend_remote_error_holddown=0",
    "thread_pools=1",
    "thread_pool_min=40",
    "vsl_space=4m",
]
# Compiling is nearly all the time that Varnish takes to start, and many tests have the same VCL.
_COMPILED = tempfile.TemporaryDirectory()
_COMPILE = "test -e {0} || cc -O0 -w -pthread -fpic -shared -Wl,-x -o {0} %s && cp {0} %o"


class Answer(NamedTuple):
    status: int
    headers: object
    body: bytes

    @property
    def hit(self):
        return {"HIT": True, "MISS": False, "EXPIRED": False}[self.headers["X-Cache"]]

    @property
    def version(self):
        return int(self.body.split()[0])


@contextmanager
def reserved_port():
    """A port that is handed out to nobody else, yet on which a server may listen."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":  # Other systems would refuse the server too.
            holder.close()
        yield port


class _Server:
    """A process that listens on a free port, with its files in `folder`."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        reservation = ExitStack()
        self.port = reservation.enter_context(reserved_port())
        weakref.finalize(self, reservation.close)  # not in `stop`, since it may restart
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.address}"

    def _launch(self, command, **variables):
        environment, log = {"PATH": os.environ["PATH"], **variables}, self.folder / "output"
        with log.open("w") as output:
            self.process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        deadline = time.monotonic() + PATIENCE
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.02)
        self.stop()
        raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")

    def stop(self):
        """Kills, since Varnish takes a second to stop when asked."""
        if self.process.poll() is None:
            children = psutil.Process(self.process.pid).children()
            self.process.kill()
            self.process.wait()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
                    while child.status() != psutil.STATUS_ZOMBIE or child.num_threads() > 1:
                        time.sleep(0.01)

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


class Varnish(_Server):
    """Runs `vcl` with the flags that its comment asks for."""

    def __init__(self, folder, vcl, secret=SECRET, quick_start=True):
        super().__init__(folder)
        (folder / "edge.vcl").write_text(vcl)
        self.secret = secret
        command = next((line for line in vcl.splitlines() if line.startswith("#   varnishd ")), "")
        self._flags = command.partition(".vcl")[2].split()
        if quick_start:
            compiled = Path(_COMPILED.name, hashlib.sha256(vcl.encode()).hexdigest())
            settings = [*_QUICK_START, f"cc_command={_COMPILE.format(shlex.quote(str(compiled)))}"]
            self._flags += [part for setting in settings for part in ("-p", setting)]
        self.start()

    def start(self):
        command = [VARNISHD, "-F", "-j", "none", "-T", "none", "-a", self.address]
        command += ["-n", self.folder / "n", "-f", self.folder / "edge.vcl", *self._flags]
        self._launch(command, **({} if self.secret is None else {"CACHEPLAN_TOKEN": self.secret}))

    def wait_for_objects(self, at_most):
        """Varnish frees and counts its objects a little after it answers."""
        command = ["varnishstat", "-1", "-f", "MAIN.n_object", "-n", self.folder / "n"]
        until(lambda: int(subprocess.check_output(command).split()[1]) <= at_most)

    def log(self):
        command = ["varnishlog", "-d", "-g", "raw", "-n", self.folder / "n"]
        return subprocess.run(command, capture_output=True, check=True).stdout


class NginxProcess(_Server):
    """nginx as one process, with the `http` block that a subclass gives to `_start_with`."""

    purge = "GET /purge{path}"

    def _start_with(self, http):
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (self.folder / "nginx.conf").write_text(f"""
            load_module {PURGE_MODULE};
            daemon off;
            master_process off;
            pid nginx.pid;
            events {{}}
            http {{
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                {http}
            }}
        """)
        self.start()

    def start(self):
        self._launch([NGINX, "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"])

    def logged(self):
        """The access log, with a line for every request that has been answered."""
        # nginx logs just after it answers, but before it turns to another connection.
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.shutdown(socket.SHUT_WR)
            connection.recv(1)
        return self.access_log.read_text()


class Nginx(NginxProcess):
    """A cache before `upstream` that keeps copies for `seconds`, or with None a plain proxy."""

    log_format = """escape=json '{"time":$msec,"method":"$request_method","url":"$request_uri",'
        '"status":$status,"bytes":$body_bytes_sent,"agent":"$http_user_agent"}'"""

    def __init__(self, folder, upstream, seconds=3600, extra=""):
        super().__init__(folder)
        self.access_log = folder / "access.log"
        caching = f"""
            proxy_cache edge;
            proxy_cache_key $request_uri;
            proxy_cache_valid 200 {seconds}s;
            proxy_cache_lock on;
            add_header X-Cache $upstream_cache_status always;
        """
        purging = "location ~ ^/purge/ { proxy_cache_purge edge $purged; }"
        self._start_with(f"""
            log_format own {self.log_format};
            access_log access.log own;
            proxy_cache_path cache keys_zone=edge:8m inactive=1d;
            map $request_uri $purged {{ ~^/purge(/.*) $1; }}
            server {{
                listen {self.address};
                {extra}
                location / {{ proxy_pass http://{upstream}; {caching if seconds else ""} }}
                {purging if seconds else ""}
            }}
        """)


class OriginNginx(NginxProcess):
    """A proxy before `application` that applies a table as its comment says, or none."""

    def __init__(self, folder, application, table=None, settings="", static=""):
        super().__init__(folder)
        applying = re.findall(r"(?m)^#     (.*;)$", table.read_text() if table else "")
        self._start_with(f"""
            access_log off;
            server {{
                listen {self.address};
                location / {{ proxy_pass http://{application}; {" ".join(applying)} }}
                location /static/ {{ root .; {static} }}
            }}
            {settings}
            {f"include {table};" if table else ""}
        """)


class RecipeNginx(NginxProcess):
    """nginx with the recipe of docs/nginx.md. `edits` replace parts of its text."""

    def __init__(self, folder, upstream, seconds=3600, edits=None):
        super().__init__(folder)
        self.access_log = folder / "access.log"
        self._sockets = tempfile.TemporaryDirectory()  # A socket's path must be short.
        page = Path(__file__).parents[2] / "docs" / "nginx.md"
        recipe = re.search("```nginx\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1]
        local = {
            "/var/cache/nginx": "cache",
            "/var/log/nginx/": "",
            "/run/": f"{self._sockets.name}/",
            "10.0.0.9": "127.0.0.1",
            "10.0.0.5:8080": upstream,
            "listen 80;": f"listen {self.address};",
            "200 4h;": f"200 {seconds}s;",
        }
        for old, new in (*local.items(), *(edits or {}).items()):
            assert old in recipe, old
            recipe = recipe.replace(old, new)
        self._start_with(recipe)

    def stop(self):
        super().stop()
        self._sockets.cleanup()


def require(*kinds):
    for kind in kinds:
        if not (NGINX if issubclass(kind, NginxProcess) else VARNISHD):
            missing = f"{kind.__name__} is not installed; see .ci/run"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)


class Origin(ThreadingHTTPServer):
    """Serves any path. A body starts with the current version; the dicts are keyed by path."""

    request_queue_size = 128

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.version = 0
        self.outage = None  # a status for every request
        self.sizes, self.statuses, self.headers, self.faults = {}, {}, {}, {}
        self.before_answer = lambda path: None
        self.seen = []  # the path, headers and body size of each request
        self.methods = Counter()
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
        origin.methods[self.command] += 1
        origin.before_answer(path)
        fault, headers = origin.faults.get(path), origin.headers.get(path, {})
        self.close_connection = fault in ("hang up", "truncate")
        if fault == "hang up":
            return
        if (
            not origin.outage
            and "ETag" in headers
            and self.headers["If-None-Match"] == headers["ETag"]
        ):
            self.send_response(304)
            self.end_headers()
            return
        if headers.get("Content-Encoding") == "gzip":
            body = gzip.compress(body)
        if headers.get("Transfer-Encoding") == "chunked":
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        else:
            headers = {"Content-Length": len(body), **headers}
        self.send_response(origin.outage or origin.statuses.get(path, 200))
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if fault == "truncate" else body)

    def do_OPTIONS(self):
        self.send_response(self.server.outage or 200)
        self.send_header("Content-Length", 0)
        self.end_headers()

    do_HEAD = do_PURGE = do_POST = do_GET

    def log_message(self, *_):
        pass

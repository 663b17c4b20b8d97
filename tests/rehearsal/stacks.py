"""A cache, an nginx origin and the application, logging as docs/cache-status.md tells users to."""

import re
import subprocess
from pathlib import Path

import psutil
from edge.servers import NginxProcess, OriginNginx, Varnish
from waiting import until

_MANUAL = (Path(__file__).parents[2] / "docs" / "cache-status.md").read_text(encoding="utf-8")
_VARNISH_FORMAT = re.search(r"varnishncsa -F '(.*)'", _MANUAL)[1]
_NGINX_LOGGING = re.search("```nginx\n(.*?)```", _MANUAL, re.DOTALL)[1]


class LoggingVarnish(Varnish):
    """Varnish with its built-in VCL, a grace of its own, and `varnishncsa` running."""

    def __init__(self, folder, upstream, grace, included=""):
        vcl = f'vcl 4.1;\nbackend site {{ .host = "{upstream}"; }}\n{included}\n'
        vcl += f"sub vcl_backend_response {{ set beresp.grace = {grace:.3f}s; "
        self._logger = None
        super().__init__(folder, vcl + "set beresp.keep = 1h; }\n", secret=None)
        self.access_log = folder / "cached.log"
        command = ["varnishncsa", "-n", folder / "n", "-F", _VARNISH_FORMAT]
        self._logger = subprocess.Popen([*command, "-w", self.access_log])
        # It logs only what happens after it has attached to Varnish's memory, and gone to sleep.
        maps, logger = Path(f"/proc/{self._logger.pid}/maps"), psutil.Process(self._logger.pid)
        until(lambda: "_.Log" in maps.read_text() and logger.status() == psutil.STATUS_SLEEPING)

    def stop(self):
        if self._logger:
            self._logger.kill()
            self._logger.wait()
        super().stop()


class LoggingNginx(NginxProcess):
    """An nginx cache that obeys the origin, revalidates, and passes logged-in users on.

    Like Varnish, it stores one compressed copy, and unpacks it for clients that take no gzip.
    """

    def __init__(self, folder, upstream):
        super().__init__(folder)
        self.access_log = folder / "cached.log"
        self._start_with(f"""
            {_NGINX_LOGGING.replace("/var/log/nginx/", "")}
            proxy_cache_path cache keys_zone=edge:1m inactive=1d;
            server {{
                listen {self.address};
                location / {{
                    proxy_pass http://{upstream};
                    proxy_cache edge;
                    proxy_set_header Accept-Encoding gzip;
                    proxy_ignore_headers Vary;
                    gunzip on;
                    proxy_cache_revalidate on;
                    proxy_cache_use_stale updating;
                    proxy_cache_bypass $cookie_session;
                    proxy_no_cache $cookie_session;
                    add_header X-Cache $upstream_cache_status always;
                }}
            }}
        """)


def start_cache(cleanup, folder, application, grace, vcl="", table=None):
    """Start the origin with any `table`, and before it Varnish, or nginx if `grace` is None."""
    folder.mkdir()
    origin = OriginNginx(folder / "origin", application.address, table)
    cleanup.callback(origin.stop)
    if grace is None:
        cache = LoggingNginx(folder / "cache", origin.address)
    else:
        cache = LoggingVarnish(folder / "cache", origin.address, grace, vcl)
    cleanup.callback(cache.stop)
    return cache

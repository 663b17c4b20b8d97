"""Test hosts in network namespaces, joined by a bridge whose links can be delayed or cut.

Needs Linux, root, and Debian's iproute2, nftables, vde-switch and vde-wirefilter.

The hosts have loopback addresses and no route out, and this machine's own network is never touched.
A namespace has no name: it lasts as long as its processes, which the kernel ends along with ours.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

_TOOLS = "unshare", "nsenter", "setpriv", "ip", "ss", "nft", "vde_switch", "wirefilter"
_BRIDGE = "the bridge"  # the namespace between the hosts
# Without IPv6, a link gets no address but the one that we give it.
_HOLD = "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6; echo; exec cat"
_ECHO = """
import socket, sys
with socket.create_server((sys.argv[1], 7)) as server:
    print(flush=True)
    link, _ = server.accept()
    while link.recv(1):
        link.send(b".")
"""
_PING = """
import socket, statistics, sys, time
link, times = socket.create_connection((sys.argv[1], 7), timeout=10), []
for _ in range(50):
    began = time.perf_counter()
    link.send(b".")
    link.recv(1)
    times.append(time.perf_counter() - began)
print(statistics.median(times))
"""


@contextmanager
def network(hosts, delay_ms=0):
    """A `Network` of these hosts. A packet takes `delay_ms` whole milliseconds between any two."""
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        sys.exit(f"{', '.join(missing)} not found. {__doc__.splitlines()[2]}")
    if os.geteuid():
        sys.exit("only root can make network namespaces")
    with ExitStack() as stack:
        yield Network(hosts, delay_ms, stack)


def wait_until(is_done, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            sys.exit(f"waited {seconds} s for {what}")
        time.sleep(0.02)


class Network:
    def __init__(self, hosts, delay_ms, stack):
        self.address = {host: f"127.77.0.{number}" for number, host in enumerate(hosts, 1)}
        self._stack = stack
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._holders = {name: self._new_namespace() for name in (_BRIDGE, *hosts)}
        self._ip(_BRIDGE, "link add switch up type bridge")
        for number, host in enumerate(hosts):
            self._plug_in(host, f"link{number}", delay_ms)

    def start(self, host, *command, **options):
        """Start a process on a host. It is killed when the network ends, if it still runs."""
        namespace = f"--net=/proc/{self._holders[host].pid}/ns/net"
        return self._spawn("nsenter", namespace, *command, **options)

    def run(self, host, *command, text=""):
        process = self.start(host, *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        output, _ = process.communicate(text, timeout=60)
        if process.returncode:
            sys.exit(f"failed on {host}: {' '.join(command)}")
        return output

    def listening(self, host):
        """The addresses, with their ports, at which a host listens."""
        return [line.split()[3] for line in self.run(host, "ss", "-Hltn").splitlines()]

    def round_trip(self, one, other):
        """The median seconds in which a byte goes there and back over TCP."""
        address = self.address[other]
        echo = self.start(other, sys.executable, "-c", _ECHO, address, stdout=subprocess.PIPE)
        echo.stdout.readline()
        return float(self.run(one, sys.executable, "-c", _PING, address))

    def cut(self, host, only_from=None):
        """Drop a host's packets on the bridge, so that neither end is told."""
        one = self.address[host]
        other = self.address[only_from] if only_from else "127.77.0.0/24"
        rules = f"""table bridge cut {{
            chain forward {{
                type filter hook forward priority 0
                ip saddr {one} ip daddr {other} drop
                ip saddr {other} ip daddr {one} drop
            }}
        }}
        """
        self.run(_BRIDGE, "nft", "-f", "-", text=rules)

    def mend(self):
        self.run(_BRIDGE, "nft", "delete table bridge cut")

    def _spawn(self, *command, **options):
        # In a group of its own, so that Ctrl-C reaches only us, and we end things in order.
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *map(str, command)],
            text=True,
            process_group=0,
            **options,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def _new_namespace(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = self._spawn("unshare", "--net", "sh", "-c", _HOLD, **pipes)
        # Until it speaks, it is in this machine's own namespace, which no command may reach.
        if not holder.stdout.readline():
            sys.exit("cannot make a network namespace")
        return holder

    def _ip(self, host, *commands):
        self.run(host, "ip", "-batch", "-", text="\n".join(commands) + "\n")

    def _plug_in(self, host, link, delay_ms):
        pid = self._holders[host].pid
        self._ip(_BRIDGE, f"link add {link} up type veth peer name eth0 netns {pid}")
        # Linux keeps all of 127.0.0.0/8 inside a host, unless `lo` is narrowed and this is set.
        self.run(host, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/eth0/route_localnet")
        self._ip(
            host,
            "link set lo up",
            "address del 127.0.0.1/8 dev lo",
            "address add 127.0.0.1/16 dev lo",
            f"address add {self.address[host]}/24 dev eth0",
            "link set eth0 up",
        )
        self._ip(_BRIDGE, f"link set {self._delayed(link, delay_ms)} master switch")

    def _delayed(self, link, delay_ms):
        """The far end of a wire that delays `link`. Not every kernel has netem to do that."""
        if not delay_ms:
            return link
        near, far, hub = f"{link}near", f"{link}far", self.scratch / link
        self._ip(
            _BRIDGE,
            *(f"tuntap add {tap} mode tap" for tap in (near, far)),
            *(f"link set {tap} up" for tap in (near, far)),
            f"link add {link}bridge up type bridge",
            *(f"link set {end} master {link}bridge" for end in (link, near)),
        )
        # Both programs end when their input does.
        quiet = {"stdin": subprocess.PIPE} | dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        self.start(_BRIDGE, "vde_switch", "--hub", "--tap", near, "--sock", hub, **quiet)
        wait_until((hub / "ctl").exists, "vde_switch")
        outwards = f"LR{delay_ms}"
        self.start(_BRIDGE, "wirefilter", "-v", f"{hub}:tap://{far}", "-d", outwards, **quiet)
        return far

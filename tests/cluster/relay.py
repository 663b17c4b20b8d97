"""A TCP relay on loopback that can fall silent, as a cut link does."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets, self._is_whole = [self._listener], threading.Event()
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.cut, self.mend = self._is_whole.clear, self._is_whole.set
        self.mend()

    def lead_to(self, address):
        self._in_thread(self._accept, int(address.rpartition(":")[2]))

    def close(self):
        for link in self._sockets:
            with suppress(OSError), link:
                link.shutdown(socket.SHUT_RDWR)
        self.mend()

    def _accept(self, port):
        while True:
            near, _ = self._listener.accept()
            self._sockets.append(near)
            self._sockets.append(far := socket.create_connection(("127.0.0.1", port)))
            self._in_thread(self._carry, near, far)
            self._in_thread(self._carry, far, near)

    def _carry(self, source, target):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # What is sent during a cut arrives after it, as TCP would send it again.
        while (data := source.recv(1 << 16), self._is_whole.wait())[0]:
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)

    def _in_thread(self, work, *arguments):
        def until_closed():
            with suppress(OSError):
                work(*arguments)

        threading.Thread(target=until_closed, daemon=True).start()

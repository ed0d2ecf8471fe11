"""A TCP proxy that counts bytes on its own, with none of the product's code."""

import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """Forwards to a port of its own host. `on_request` sees each chunk on its way to that port.

    `rate` limits the bytes a second that each connection brings back, and `tamper` may change
    each chunk of them. Like a firewall, it passes nothing more on a connection that has been idle
    for `forgets` seconds.
    """

    def __init__(self, port, host="127.0.0.1"):
        self.target, self._host = port, host
        self.sent = 0
        self.on_request = self.rate = self.tamper = self.forgets = None
        self._lock = threading.Lock()
        self._listener = socket.create_server((host, 0))
        self._sockets = []
        self.url = f"http://{host}:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def hang_up(self):
        """End the connections that it has, and go on taking new ones."""
        for connection in list(self._sockets):
            _hang_up(connection)

    def close(self):
        for connection in [self._listener, *self._sockets]:
            _hang_up(connection)
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection((self._host, self.target))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                used = [time.monotonic()]
                for ends in [(client, server, False, used), (server, client, True, used)]:
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target, from_server, used):
        with suppress(OSError):
            while chunk := source.recv(1 << 15 if self.rate else 1 << 18):
                if self.forgets and time.monotonic() - used[0] > self.forgets:
                    continue
                used[0] = time.monotonic()
                if from_server:
                    with self._lock:
                        self.sent += len(chunk)
                    if rate := self.rate:
                        time.sleep(len(chunk) / rate)
                    if tamper := self.tamper:
                        chunk = tamper(chunk)
                elif self.on_request:
                    self.on_request(chunk)
                target.sendall(chunk)
        _hang_up(source)
        _hang_up(target)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)

"""A TCP proxy that counts bytes on its own, with none of the product's code."""

import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """Forwards to a loopback port. `on_request` sees each chunk on its way to that port.

    `rate` limits the bytes a second that each connection brings back.
    """

    def __init__(self, port):
        self.target = port
        self.sent = 0
        self.on_request = self.rate = None
        self._lock = threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for connection in [self._listener, *self._sockets]:
            _hang_up(connection)
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                for ends in [(client, server, False), (server, client, True)]:
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target, from_server):
        with suppress(OSError):
            while chunk := source.recv(1 << 15 if self.rate else 1 << 18):
                if from_server:
                    with self._lock:
                        self.sent += len(chunk)
                    if rate := self.rate:
                        time.sleep(len(chunk) / rate)
                elif self.on_request:
                    self.on_request(chunk)
                target.sendall(chunk)
        _hang_up(source)
        _hang_up(target)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)

"""A reader of a chaos run: an HTTP request to a user node that stays open while things happen."""

import hashlib
from contextlib import ExitStack
from urllib.parse import quote

import httpx


class Reader:
    """Reads `data` or a range of it, which was the content of `name` when the reader began.

    Every byte that arrives must be right, even in a read that fails later.
    """

    def __init__(self, cluster, user, name, data, chance):
        self.name, self._cluster, self._user, self._data = name, cluster, user, data
        self._node = cluster.user_folder(user).parent.name
        self._logged = len(cluster.log(self._node))
        self.failure, self.excused = None, False
        self._range, self._left = _choose_range(data, chance)
        self.kind = "range" if self._range else "whole file"
        self._connection, self._chunks = ExitStack(), iter(())

    def begin(self):
        """Ask, and take the head of the answer. The body then waits in the node and the sockets."""
        path = f"/files/{quote(self.name)}?user={self._user}"
        try:
            reading = self._cluster.reading(self._node, path, self._range)
            response = self._connection.enter_context(reading)
            if response.is_server_error or response.status_code == 424:
                self.failure = response.read().decode()
                return
        except httpx.TransportError as error:
            self.failure = repr(error)
            return
        assert response.status_code == (206 if self._range else 200), response.read()
        assert response.headers["ETag"] == f'"{hashlib.sha256(self._data).hexdigest()}"'
        assert int(response.headers["Content-Length"]) == len(self._left)
        self._chunks = response.iter_raw()

    def finish(self):
        with self._connection:
            try:
                for chunk in self._chunks:
                    right, self._left = self._left[: len(chunk)] == chunk, self._left[len(chunk) :]
                    assert right, f"wrong bytes for {self}"
            except httpx.TransportError as error:
                self.failure = repr(error)
        assert self.failure or not self._left, f"{self} ended early"

    def outlived(self, files):
        """Whether it failed for want of a further request after its file had changed."""
        lines = self._cluster.log(self._node)[self._logged :].splitlines()
        causes = [line for line in lines if f"'/files/{self.name}' was cut short" in line]
        changed = any("has just been replaced" in c or "There is no file" in c for c in causes)
        return changed and files.get(self.name) is not self._data

    def hang_up(self):
        self._connection.close()

    def __str__(self):
        return f"user {self._user}'s read of {self.name} {self._range or ''}"


def _choose_range(data, chance):
    """The headers of a request for all of the data or a range of any form, and its bytes."""
    if not data or chance.random() < 0.4:
        return {}, memoryview(data)
    first, last = sorted(chance.randrange(len(data)) for _ in range(2))
    text, stop = chance.choice(
        [(f"{first}-{last}", last + 1), (f"{first}-", None), (f"-{len(data) - first}", None)]
    )
    return {"Range": f"bytes={text}"}, memoryview(data)[first:stop]

"""An image in a container registry, such as docker://example.com/app:1.0, as files of the store.

skopeo does the fetching, so its own settings hold, such as `skopeo login` and registries.conf. It
is asked for the manifests first, and for the layers only if the store turns out to lack one. Its
`dir:` format keeps every manifest as it is, so the image keeps its digest.
"""

import hashlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple

from codedcache import oci
from codedcache.errors import UsageError
from codedcache_cli.sources.entries import Folder, Source, UnreadableError, folder_of, reading

_URL = re.compile(
    r"(?i:docker)://(?:(?P<registry>localhost|[^/@\s]*[.:][^/@\s]*)/)?"
    f"(?P<repository>{oci.REPOSITORY})(?::(?P<tag>{oci.TAG}))?(?:@(?P<digest>{oci.DIGEST}))?"
)
_DOCKER_HUB = None, "docker.io", "index.docker.io", "registry-1.docker.io"
_LOOPBACK = re.compile(r"(localhost|127(\.[0-9]+){3}|\[::1\])(:[0-9]+)?")
"""As for Docker, a registry on this machine needs no TLS."""


class Image(NamedTuple):
    """One image with all its platforms, laid out as `codedcache.oci` says."""

    repository: str
    files: Folder


@contextmanager
def image(url: str) -> Iterator[Image]:
    if not (match := _URL.fullmatch(url)):
        raise UsageError(
            f"{url!r} does not name an image; write it like docker://example.com/team/app:1.0, "
            "with the repository in lower case."
        )
    if not shutil.which("skopeo"):
        raise UsageError("This needs skopeo; install it, as with `apt install skopeo`.")
    registry, repository, tag, digest = match.groups()
    if registry in _DOCKER_HUB and "/" not in repository:
        repository = f"library/{repository}"
    tag = tag or (None if digest else "latest")
    with tempfile.TemporaryDirectory(prefix="codedcache-") as scratch:
        copy = _Copy(url, registry or "docker.io", repository, Path(scratch))
        top = copy.gather(f"@{digest}" if digest else f":{tag}")
        files = folder_of(url, copy.files | ({oci.TAGS + tag: top} if tag else {}))
        yield Image(repository, replace(files, hides=_is_of_another))


def _is_of_another(path: str) -> bool:
    """Whether a path in a repository's folder is not its own, as with `app/tools` under `app`."""
    return not (path.startswith((oci.BLOBS, oci.TAGS)) or path in (oci.INDEX, oci.MARK))


class _Copy:
    """An image's files by their paths. A layer is fetched when it is first opened."""

    def __init__(self, url: str, registry: str, repository: str, scratch: Path) -> None:
        self._url, self._scratch, self._name = url, scratch, f"docker://{registry}/{repository}"
        self._plain = bool(_LOOPBACK.fullmatch(registry))
        self.files: dict[str, Source] = {}
        self._top = ""

    def gather(self, reference: str) -> Source:
        """Add a manifest and all that it names."""
        insecure = ["--tls-verify=false"] * self._plain
        content = self._skopeo("inspect", "--raw", *insecure, self._name + reference)
        sha256 = hashlib.sha256(content).hexdigest()
        if not (manifest := oci.parse_manifest(content)):
            raise UnreadableError(f"{self._url} is not an OCI image, nor one of Docker's schema 2.")
        self._top = self._top or sha256
        own = Source(self._url, len(content), None, partial(BytesIO, content), sha256)
        self.files[oci.BLOBS + sha256] = own
        for inner in manifest.manifests or ():
            if inner.sha256 and oci.BLOBS + inner.sha256 not in self.files:
                self.gather(f"@{inner.digest}")
        for blob in manifest.blobs:
            if name := blob.sha256:
                where, opener = f"{blob.digest} of {self._url}", partial(self._open, name)
                self.files.setdefault(
                    oci.BLOBS + name, Source(where, blob.size, None, opener, name)
                )
        return own

    def _open(self, sha256: str) -> IO[bytes]:
        if self._failure:
            raise self._failure
        with reading(self._url):
            return (self._scratch / sha256).open("rb")

    @cached_property
    def _failure(self) -> UnreadableError | None:
        """Fetch the layers, once. That goes by the digest, in case the tag has moved meanwhile."""
        options = [
            "--all",
            "--preserve-digests",
            "--quiet",
            *["--src-tls-verify=false"] * self._plain,
        ]
        try:
            self._skopeo(
                "copy", *options, f"{self._name}@sha256:{self._top}", f"dir:{self._scratch}"
            )
        except UnreadableError as error:
            return error
        return None

    def _skopeo(self, command: str, *arguments: str) -> bytes:
        words = ["skopeo", command, "--retry-times=2", *arguments]
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            cause = last.partition("msg=")[2].replace('\\"', "'").strip('"') or last
            raise UnreadableError(f"{self._url} cannot be read: {cause.rstrip('.')}.")
        return done.stdout

"""What `sync` does for the fronts, so that their clients never see half of an image or a model.

Some names are *published*: an image's tags, and all of a model's files. `syncing` changes those in
one step, once everything else is stored. This module says which they are, and adds those that the
source does not have as files.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from io import BytesIO

from codedcache import models, oci
from codedcache.errors import UsageError
from codedcache.models import Revision
from codedcache.wire.api import FileInfo
from codedcache_cli.sources.entries import Source, UnreadableError, reading
from codedcache_cli.sources.walk import Found

_REPOSITORY = f"{oci.ROOT}.+/"
_TAG = re.compile(f"({_REPOSITORY}){oci.TAGS}({oci.TAG})")
_INDEX = re.compile(f"({_REPOSITORY}){re.escape(oci.INDEX)}")
_BLOB = re.compile(f"{_REPOSITORY}{oci.BLOBS}([0-9a-f]{{64}})")
_MODEL = re.compile(f"{models.ROOT}{models.MODEL}/")


def is_published(name: str) -> bool:
    return bool(_TAG.fullmatch(name) or _INDEX.fullmatch(name) or _MODEL.match(name))


def complete(found: Found) -> None:
    """Add the images' tags and a model's commit. An image that lacks a blob is a problem."""
    files = found.files
    for blob in filter(None, map(_BLOB.fullmatch, list(files))):
        files[blob[0]] = replace(files[blob[0]], digest=blob[1])
    tags = list(filter(None, map(_TAG.fullmatch, files)))
    for index in filter(None, map(_INDEX.fullmatch, list(files))):
        if index[1] + oci.MARK in files:
            with found.noting_failure():
                _Layout(found, index[1]).add_tags()
    for tag in tags:
        with found.noting_failure():
            _Layout(found, tag[1]).check(tag[2], files[tag[0]])
    if commit := _commit_of(found):
        hashes = {name.removeprefix(found.prefix): file.sha256() for name, file in files.items()}
        files[found.prefix + models.marker(commit, hashes)] = Source("", 0, None, BytesIO)


def superseded(found: Found, listed: Sequence[FileInfo], strays: Collection[str]) -> set[str]:
    """The stored files that must go so that a model's folder holds exactly the commit found.

    What an earlier import has brought goes unasked. Anything else must be among the `strays` that
    are to be deleted, since it may be the only copy.
    """
    if not _commit_of(found):
        return set()
    present = Revision.of(found.prefix, listed)
    extra = {file.name for file in present.files.values()} - found.files.keys()
    if not present.imported and (staying := extra.difference(strays)):
        raise UsageError(
            f"{min(staying)!r} is stored but is not of this commit, so clients would get a mix; "
            "delete it with --delete or `codedcache rm`."
        )
    markers = {file.name for file in listed if models.is_marker(file.name)}
    return extra | (markers - found.files.keys())


def _commit_of(found: Found) -> str | None:
    """The commit that is being imported, if its files go to a model's own folder."""
    return found.commit if found.files and _MODEL.fullmatch(found.prefix) else None


class _Layout:
    """One image layout among the files that were found."""

    def __init__(self, found: Found, folder: str) -> None:
        self._found, self._folder = found, folder

    def add_tags(self) -> None:
        files, notices, folder = self._found.files, self._found.notices, self._folder
        index = _manifest(source := files[folder + oci.INDEX])
        if not re.fullmatch(oci.REPOSITORY, folder[len(oci.ROOT) : -1]):
            notices.append(f"{folder} cannot be pulled; a repository needs a name like team/app.")
        elif not index.tagged:
            notices.append(f"{source.where} names no tag, so it can be pulled only by digest.")
        for listed in index.manifests or ():
            self.check(image := listed.tag or listed.digest, self._blob(image, listed))
        for tag, listed in index.tagged.items():
            files.setdefault(folder + oci.TAGS + tag, self._blob(tag, listed))

    def check(self, image: str, source: Source) -> None:
        """Refuse an image that lacks a blob. It may lack whole platforms, as `docker save` does."""
        waiting, seen = [source], set[str]()
        while waiting:
            manifest = _manifest(waiting.pop())
            for blob in manifest.blobs:
                self._blob(image, blob)
            listed = manifest.manifests or []
            present = [own for own in listed if self._name(own) in self._found.files]
            if present and len(present) < len(listed):
                notice = f"In {self._folder}, {image} has only some of its platforms."
                self._found.notices.append(notice)
            waiting += (self._blob(image, o) for o in present or listed if o.digest not in seen)
            seen.update(own.digest for own in listed)

    def _name(self, blob: oci.Descriptor) -> str:
        return f"{self._folder}{oci.BLOBS}{blob.sha256}"

    def _blob(self, image: str, blob: oci.Descriptor) -> Source:
        source = self._found.files.get(self._name(blob))
        if not source or source.size not in (None, blob.size):
            fault = (
                "has another size" if source else "is missing" if blob.sha256 else "is no SHA-256"
            )
            raise UnreadableError(f"In {self._folder}, {image} needs {blob.digest}, which {fault}.")
        return source


def _manifest(source: Source) -> oci.Manifest:
    content = b""
    with reading(source.where), source.open() as file:
        while len(content) <= oci.MAX_MANIFEST_BYTES and (chunk := file.read(1 << 20)):
            content += chunk
    if len(content) > oci.MAX_MANIFEST_BYTES or not (manifest := oci.parse_manifest(content)):
        raise UnreadableError(f"{source.where} is not an OCI manifest or index of up to 4 MiB.")
    return manifest

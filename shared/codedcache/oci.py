"""Container images as files of the store, after the OCI image specification.

A repository is the folder `oci/REPOSITORY/`, and holds an image layout: `blobs/sha256/HEX` for each
layer, configuration and manifest, and `index.json`, which names some manifests with tags.

`sync` also stores each tagged manifest as `_tags/TAG`. The catalogue then says by itself what a tag
points at, since a file's SHA-256 is its digest. So a tag is set without reading or rewriting the
index, and a site that is cut off knows every tag. No repository's name has a part like `_tags`.
"""

import codecs
import re
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

ROOT, BLOBS, TAGS, INDEX, MARK = "oci/", "blobs/sha256/", "_tags/", "index.json", "oci-layout"
_PART = "[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
REPOSITORY = f"{_PART}(?:/{_PART})*"
TAG = "[a-zA-Z0-9_][a-zA-Z0-9._-]{0,127}"
DIGEST = "sha256:[0-9a-f]{64}"
MAX_MANIFEST_BYTES = 4 << 20
"""What the distribution specification asks every client to take."""
_MEDIA_TYPE = "^([A-Za-z0-9.+_-]+/[A-Za-z0-9.+_-]+)?$"
_REFERENCE = "org.opencontainers.image.ref.name"


class Descriptor(BaseModel):
    """What a manifest or an index says of one blob."""

    digest: str
    size: Annotated[int, Field(ge=0)]
    urls: list[str] | None = None
    """Where a layer is fetched from, if no registry may hold it."""
    annotations: dict[str, str] | None = None

    @property
    def sha256(self) -> str | None:
        """None for a digest by another algorithm, which the catalogue could not vouch for."""
        return self.digest.partition(":")[2] if re.fullmatch(DIGEST, self.digest) else None

    @property
    def tag(self) -> str | None:
        """Some programs give a whole reference, such as example.com/app:1.0, and others the tag."""
        reference = (self.annotations or {}).get(_REFERENCE, "")
        tag = "" if "@" in reference else reference.rpartition(":")[2]
        return tag if re.fullmatch(TAG, tag) else None


class Manifest(BaseModel):
    """An image's manifest, with a `config` and `layers`; or an index of other `manifests`."""

    schema_version: Annotated[int, Field(alias="schemaVersion", ge=2, le=2)]
    stated_type: Annotated[str, Field(alias="mediaType", pattern=_MEDIA_TYPE)] = ""
    config: Descriptor | None = None
    layers: list[Descriptor] | None = None
    manifests: list[Descriptor] | None = None

    @property
    def media_type(self) -> str:
        """Docker's formats always state theirs. OCI's need not."""
        kind = "manifest" if self.config else "index"
        return self.stated_type or f"application/vnd.oci.image.{kind}.v1+json"

    @property
    def blobs(self) -> list[Descriptor]:
        """Those of its own blobs that a registry must have."""
        return [own for own in (self.config, *(self.layers or ())) if own and not own.urls]

    @property
    def tagged(self) -> dict[str, Descriptor]:
        return {own.tag: own for own in self.manifests or () if own.tag}


def parse_manifest(content: bytes) -> Manifest | None:
    """None if the bytes are neither a manifest nor an index."""
    try:
        manifest = Manifest.model_validate_json(content.removeprefix(codecs.BOM_UTF8))
    except ValidationError:
        return None
    return manifest if manifest.config or "manifests" in manifest.model_fields_set else None

"""Made-up container images in an OCI image layout, written with none of the product's code."""

import gzip
import hashlib
import io
import json
import random
import tarfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Descriptor = dict[str, Any]
_TYPE = "application/vnd.oci.image"


class Layout:
    """A folder that images are added to."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._tags = folder, dict[str, Descriptor]()
        (folder / "blobs" / "sha256").mkdir(parents=True)
        (folder / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')

    def path(self, blob: Descriptor) -> Path:
        return self.folder / "blobs" / blob["digest"].replace(":", "/")

    def image(self, layers: Mapping[str, int], architecture: str = "amd64") -> Descriptor:
        """Each layer holds one file of this name and size, whose bytes depend on nothing else."""
        tars = [_tar(name, random.Random(name).randbytes(size)) for name, size in layers.items()]
        platform = {"architecture": architecture, "os": "linux"}
        contents = {"type": "layers", "diff_ids": list(map(_digest, tars))}
        config = platform | {"config": {"Cmd": ["/none"]}, "rootfs": contents}
        manifest = {
            "config": self._blob("config.v1+json", json.dumps(config).encode()),
            "layers": [self._blob("layer.v1.tar+gzip", gzip.compress(t, 0, mtime=0)) for t in tars],
        }
        return self._document("manifest.v1+json", manifest) | {"platform": platform}

    def index(self, images: Sequence[Descriptor]) -> Descriptor:
        return self._document("index.v1+json", {"manifests": images})

    def tag(self, tag: str, image: Descriptor) -> Descriptor:
        self._tags[tag] = image | {"annotations": {"org.opencontainers.image.ref.name": tag}}
        index = {"schemaVersion": 2, "manifests": list(self._tags.values())}
        (self.folder / "index.json").write_text(json.dumps(index))
        return image

    def layers(self, image: Descriptor) -> list[Descriptor]:
        return list(json.loads(self.path(image).read_bytes())["layers"])

    def _document(self, kind: str, fields: Mapping[str, object]) -> Descriptor:
        document = {"schemaVersion": 2, "mediaType": f"{_TYPE}.{kind}", **fields}
        return self._blob(kind, json.dumps(document).encode())

    def _blob(self, kind: str, content: bytes) -> Descriptor:
        blob = {"mediaType": f"{_TYPE}.{kind}", "digest": _digest(content), "size": len(content)}
        self.path(blob).write_bytes(content)
        return blob


def _tar(name: str, content: bytes) -> bytes:
    entry, archive = tarfile.TarInfo(name), io.BytesIO()
    entry.size = len(content)
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.addfile(entry, io.BytesIO(content))
    return archive.getvalue()


def _digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"

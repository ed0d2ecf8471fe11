"""A model on the Hugging Face Hub, such as hf://OWNER/NAME@REVISION, as the files of one commit.

huggingface_hub does the fetching, so its own settings hold, such as HF_TOKEN and HF_ENDPOINT.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

from codedcache import models
from codedcache.errors import UsageError
from codedcache_cli.sources.entries import Folder, Source, folder_of, reading

_URL = re.compile(
    f"(?i:hf)://(?:models/)?(?!(?:datasets|spaces|buckets|kernels)/)({models.MODEL})"
    "(?:@(refs/pr/[0-9]+|[^/]+))?/?"
)


class Model(NamedTuple):
    """One commit of a model."""

    name: str
    commit: str
    files: Folder


def names_model(url: str) -> bool:
    """Other hf:// URLs, such as those of data sets and of single files, are left to fsspec."""
    return bool(_URL.fullmatch(url))


@contextmanager
def model(url: str) -> Iterator[Model]:
    try:
        from huggingface_hub import HfApi
        from huggingface_hub.hf_api import RepoFile
        from huggingface_hub.utils import disable_progress_bars  # type: ignore[attr-defined]
    except ImportError:
        raise UsageError(
            "This needs huggingface_hub; run `pip install 'codedcache[hf]'`."
        ) from None
    match, api = _URL.fullmatch(url), HfApi()
    assert match is not None
    name = match[1]
    disable_progress_bars()
    with reading(url):
        commit = api.model_info(name, revision=match[2] and unquote(match[2])).sha or ""
        if not re.fullmatch(models.COMMIT, commit):
            raise ValueError("the Hub has named no commit")
        listed = list(api.list_repo_tree(name, recursive=True, revision=commit))

    @contextmanager
    def fetched(file: RepoFile) -> Iterator[IO[bytes]]:
        """A small file is kept, since it is read once for its hash and once to be stored."""
        with reading(f"{url}/{file.path}"):
            path = Path(api.hf_hub_download(name, file.path, revision=commit, local_dir=scratch))
        with path.open("rb") as stream:
            if file.lfs:
                path.unlink()
            yield stream

    with tempfile.TemporaryDirectory(prefix="codedcache-") as scratch:
        files = {
            file.path: Source(
                f"{url}/{file.path}",
                file.size,
                None,
                partial(fetched, file),
                file.lfs.sha256 if file.lfs else None,
            )
            for file in listed
            if isinstance(file, RepoFile)
        }
        yield Model(name, commit, folder_of(url, files))

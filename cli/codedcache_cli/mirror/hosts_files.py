"""Our entry in containerd's `hosts.toml` files, which list the mirrors of each registry.

containerd reads `REGISTRY/hosts.toml` for every pull, or `_default/hosts.toml` if that registry has
no folder. It tries the file's hosts in order, and then the registry itself. Our entry goes before
the other hosts and between two comments, so that taking it out leaves the file as it was.
"""

import json
import re
import stat
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from codedcache.disk import replacing
from codedcache.errors import UsageError

_DEFAULT, _NAME = "_default", "hosts.toml"
_BEGIN = "# Added by `codedcache mirror`, which removes it again. Format 1. Before: "
_END = "# End of what `codedcache mirror` has added.\n"
_NO_FILE = "no file"
_OURS = re.compile(
    f"\n?{re.escape(_BEGIN)}({_NO_FILE}|mode [0-7]+)\r?\n.*?{re.escape(_END[:-1])}\r?\n?", re.DOTALL
)
_PRIVATE = 0o600
"""The mode of a file that holds the token."""


def entry(url: str, headers: Mapping[str, str], authority: str | None) -> str:
    """The TOML for one mirror. JSON's ASCII strings are also TOML's."""
    table = f"host.{json.dumps(url)}"
    lines = [f"[{table}]", 'capabilities = ["pull", "resolve"]']
    lines += [f"ca = {json.dumps(authority, ensure_ascii=False)}"] if authority else []
    lines += [f"[{table}.header]", *(f"{name} = {json.dumps(v)}" for name, v in headers.items())]
    return "".join(f"{line}\n" for line in lines)


def hosts_files(folder: Path) -> list[Path]:
    """The files that containerd has, and the one for all other registries."""
    return sorted({*folder.glob(f"*/{_NAME}"), folder / _DEFAULT / _NAME})


def add(path: Path, mirror: str) -> None:
    """Put an `entry` first in a file, in place of any that we have added before."""
    text, theirs, mode = _read(path)
    if path.is_symlink():
        raise UsageError("it is a link, and its target may be another program's")
    if mode is None and path.parent.exists() and any(path.parent.glob("[!.]*")):
        raise UsageError(f"containerd would ignore the certificates beside a new {_NAME}")
    before = _NO_FILE if mode is None else f"mode {mode:o}"
    at = _first_table(theirs)
    wanted = f"{theirs[:at]}\n{_BEGIN}{before}\n{mirror}{_END}{theirs[at:]}"
    if wanted != text:
        _check(wanted)
        _write(path, wanted, _PRIVATE)


def remove(path: Path) -> None:
    """Take our entry out. A file and a folder that held nothing else go with it."""
    text, theirs, mode = _read(path)
    if text == theirs:
        return
    if mode is None and not theirs.strip():
        path.unlink()
        with suppress(OSError):
            path.parent.rmdir()
    else:
        _write(path, theirs, _PRIVATE if mode is None else mode)


def _read(path: Path) -> tuple[str, str, int | None]:
    """A file's text, the same without our entry, and the mode that it had if it was there."""
    try:
        text = path.read_bytes().decode(errors="surrogateescape")
    except FileNotFoundError:
        return "", "", None
    if not (ours := _OURS.search(text)):
        return text, text, stat.S_IMODE(path.stat().st_mode)
    mode = None if ours[1] == _NO_FILE else int(ours[1].removeprefix("mode "), 8)
    return text, text[: ours.start()] + text[ours.end() :], mode


def _first_table(text: str) -> int:
    """Where the file's own keys end. A line of an array may begin with a bracket too."""
    _check(text)
    for line in re.finditer(r"^[ \t]*\[", text, re.MULTILINE):
        with suppress(UsageError):
            _check(text[: line.start()])
            return line.start()
    return len(text)


def _check(text: str) -> None:
    try:
        tomllib.loads(text.removeprefix("\ufeff"))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"it is not valid TOML, or would not be with our entry: {error}") from None


def _write(path: Path, text: str, mode: int) -> None:
    with replacing(path, mode=_PRIVATE) as file:
        file.write(text.encode(errors="surrogateescape"))
    path.chmod(mode)

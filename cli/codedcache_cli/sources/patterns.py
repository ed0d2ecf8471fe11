"""The patterns of `--exclude`, with the meaning that they have in rsync.

The rules are those under "PATTERN MATCHING RULES" in rsync(1). Like rsync, they work on bytes, so
`?` does not match a character that takes several.
"""

import os
import re
import string
from collections.abc import Sequence

from codedcache.errors import UsageError
from codedcache.names import folders_of

_CLASSES = {
    "alnum": string.ascii_letters + string.digits,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, [*range(32), 127])),
    "digit": string.digits,
    "graph": string.ascii_letters + string.digits + string.punctuation,
    "lower": string.ascii_lowercase,
    "print": string.ascii_letters + string.digits + string.punctuation + " ",
    "punct": string.punctuation,
    "space": string.whitespace,
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
}
_MEMBER = re.compile(
    rb"\[:(?P<named>[^\]]*):\]|(?P<first>\\.|[^\\])(?:-(?P<last>\\.|[^\\\]]))?", re.DOTALL
)
"""One member of a set in brackets: a named class, a range or a single byte."""
_TOKEN = re.compile(rb"\*+|\\?.", re.DOTALL)


class Patterns:
    """An ordered list of patterns, of which the first that matches a path decides.

    One that begins with "+ " includes what it matches, and a lone "!" forgets those before it.
    """

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._rules: list[tuple[_Pattern, bool]] = []
        for text in filter(None, patterns):
            if text == "!":
                self._rules.clear()
                continue
            try:
                pattern = _Pattern(os.fsencode(text[2:] if text[:2] in ("- ", "+ ") else text))
            except ValueError as error:
                # rsync lets such a pattern match nothing, so that it would protect nothing.
                raise UsageError(f"The pattern {text!r} of --exclude {error}.") from None
            self._rules.append((pattern, text[:2] != "+ "))

    def exclude(self, path: str, *, folder: bool) -> bool:
        """Whether a file or a folder is excluded, given that the folders above it are not."""
        subject = os.fsencode(path)
        return next((verdict for p, verdict in self._rules if p.matches(subject, folder)), False)

    def protect(self, path: str) -> bool:
        """Whether a file is excluded, itself or with a folder that it is in."""
        above = folders_of(path)
        return self.exclude(path, folder=False) or any(self.exclude(p, folder=True) for p in above)


class _Pattern:
    """One pattern. Its form decides how much of a path it is compared with.

    For `a/b/c`, `/x` is compared with the whole, `x` with `c`, and `x/y` with `b/c`. One that has
    `**` is compared with each of `a/b/c`, `b/c` and `c`.
    """

    def __init__(self, text: bytes) -> None:
        if not text:
            raise ValueError("is empty")
        self._only_folders = len(text) > 1 and text.endswith(b"/")
        text = text[:-1] if self._only_folders else text
        anchored, body = text.startswith(b"/"), text.removeprefix(b"/")
        # Without a wildcard, a backslash is an ordinary character.
        expression = _expression(body) if re.search(rb"[*?[]", body) else re.escape(body)
        deep = b"**" in text
        self._parts = None if anchored or deep else text.count(b"/") + 1
        self._expression = re.compile(b"(?:.*/)?" * (deep and not anchored) + expression, re.DOTALL)
        # These two slashes let `**/a` match an `a` at the top, and `a/***` the folder `a` itself.
        self._before, self._after = b"/" * text.startswith(b"**"), b"/" * text.endswith(b"***")

    def matches(self, path: bytes, folder: bool) -> bool:
        if self._only_folders and not folder:
            return False
        if self._parts:
            if len(parts := path.split(b"/")) < self._parts:
                return False
            path = b"/".join(parts[-self._parts :])
        return bool(self._expression.fullmatch(self._before + path + self._after * folder))


def _expression(pattern: bytes) -> bytes:
    """The regular expression for a pattern that has wildcards."""
    expression, at = b"", 0
    while match := _TOKEN.match(pattern, at):
        token, at = match[0], match.end()
        if token == b"[":
            members, at = _set(pattern, at)
            listed = re.escape(bytes(sorted(members - set(b"/"))))
            expression += b"[%s]" % listed if listed else b"(?!)"
        elif token == b"\\":
            raise ValueError("ends with a backslash")
        elif token.startswith(b"**"):
            expression += b".*"
        else:
            expression += {b"*": b"[^/]*", b"?": b"[^/]"}.get(token) or re.escape(token[-1:])
    return expression


def _set(pattern: bytes, at: int) -> tuple[set[int], int]:
    """The bytes in the set that begins at `at`, just after its bracket; and where it ends."""
    negated = pattern[at : at + 1] in (b"!", b"^")
    start = at = at + negated
    members: set[int] = set()
    # A closing bracket that comes first is a member.
    while at == start or pattern[at : at + 1] != b"]":
        if not (member := _MEMBER.match(pattern, at)):
            raise ValueError(r"has a [ that is not closed; write \[ for the character itself")
        if member["first"]:
            first, last = member["first"][-1], (member["last"] or member["first"])[-1]
            members |= {first, *range(first, last + 1)}
        elif named := _CLASSES.get(os.fsdecode(member["named"])):
            members |= set(named.encode())
        else:
            raise ValueError(f"names no known class; use one of {', '.join(_CLASSES)}")
        at = member.end()
    return set(range(256)) - members if negated else members, at + 1

"""Finding a name in another Unicode form, as é may be one character or an e and an accent."""

from collections.abc import Callable

from codedcache.names import composed


class Spellings:
    """An index of names by their composed form. `exists` says whether a name is in use.

    Most names are composed already, and those take no room here.
    """

    def __init__(self, exists: Callable[[str], object]) -> None:
        self._exists = exists
        self._others: dict[str, set[str]] = {}

    def note(self, name: str) -> None:
        """Call this when a name has come into use, or has gone out of it."""
        if (form := composed(name)) == name:
            return
        others = self._others.setdefault(form, set())
        (others.add if self._exists(name) else others.discard)(name)
        if not others:
            del self._others[form]

    def equivalents(self, name: str) -> list[str]:
        """The names in use that differ from this one at most in their form."""
        form = composed(name)
        return [*self._others.get(form, ()), *([form] if self._exists(form) else [])]

    def resolve(self, name: str) -> str:
        """The only equivalent of a name that is not in use itself; otherwise the name as it is."""
        if self._exists(name):
            return name
        found = self.equivalents(name)
        return found[0] if len(found) == 1 else name

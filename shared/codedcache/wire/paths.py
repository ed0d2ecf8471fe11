"""Lists in the path of a call to a storage server, so that one call can name many small things.

Items are separated by commas, and an item's fields by dots: `/uploads/ID.SIZE,ID.SIZE`.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from codedcache.wire.problems import invalid


def listed(items: Iterable[Iterable[object]]) -> str:
    return ",".join(".".join(map(str, item)) for item in items)


def parse_listed(text: str, *fields: object) -> list[Any]:
    """The items, as tuples whose members have the types in `fields`."""
    try:
        return list(_adapter(fields).validate_python([i.split(".") for i in text.split(",")]))
    except ValidationError as error:
        raise invalid(error.errors()) from None


@cache
def _adapter(fields: tuple[object, ...]) -> TypeAdapter[Any]:
    return TypeAdapter(list[tuple[*fields]])  # type: ignore[valid-type]

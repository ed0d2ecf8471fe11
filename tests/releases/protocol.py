"""What nodes send each other, as lines that can be compared with those of an earlier release.

`python -m tests.releases.protocol` records them for the present protocol.
"""

import json
from pathlib import Path

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from codedcache.schemes import SCHEMES, is_built_in
from codedcache.wire import groups, jobs, nodes, pieces, readers, sites
from codedcache.wire.versions import PROTOCOL

RECORD = Path(__file__).with_name(f"protocol-{PROTOCOL}.txt")


def described():
    """A line for each built-in scheme, and for each field of each body, with its type."""
    bodies = [
        (body, "validation")
        for module in (groups, jobs, nodes, pieces, readers, sites)
        for body in vars(module).values()
        if isinstance(body, type)
        and issubclass(body, BaseModel)
        and body.__module__ == module.__name__
    ]
    lines = [f"scheme {name}" for name in SCHEMES if is_built_in(name)]
    for name, schema in models_json_schema(bodies)[1]["$defs"].items():
        if "properties" not in schema:
            lines.append(f"{name}: {_kind(schema)}")
        for field, own in schema.get("properties", {}).items():
            optional = "" if field in schema.get("required", ()) else "?"
            lines.append(f"{name}.{field}{optional}: {_kind(own)}")
    return sorted(lines)


def _kind(schema):
    if "$ref" in schema:
        return schema["$ref"].rpartition("/")[2]
    if "anyOf" in schema:
        return " | ".join(map(_kind, schema["anyOf"]))
    if "enum" in schema:
        return json.dumps(schema["enum"])
    inner = [
        *schema.get("prefixItems", ()),
        schema.get("items"),
        schema.get("additionalProperties"),
    ]
    parts = ", ".join(_kind(part) for part in inner if isinstance(part, dict))
    return schema.get("type", "any") + (f"[{parts}]" if parts else "")


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in described()))

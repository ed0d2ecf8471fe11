"""What a release offers to programs: commands and flags, public routes, and the Python API.

`python -m tests.releases.surface` prints it, to be kept beside this file when there is a release.
"""

import inspect
import json
import tempfile
from importlib import import_module

import typer

import codedcache
from codedcache.tokens import new_token
from codedcache_cli.main import app


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"{name} {flag}" for parameter in command.params for flag in parameter.opts)


def routes():
    """With each key of the bodies that they take and give."""
    user = {"name": "1", "coordinator": "http://127.0.0.1:1", "relay": "http://127.0.0.1:1"}
    for role, settings in {"coordinator": {}, "user": user}.items():
        service = import_module(f"codedcache_{role}.app")
        with tempfile.TemporaryDirectory() as folder:
            given = service.Settings(data_dir=folder, token=new_token(), **settings)
            described = service.build(given, "http://127.0.0.1:1").openapi()
        for path, methods in described["paths"].items():
            for method, route in methods.items():
                private = "not public" in route["tags"][0] or (role, method) == ("user", "post")
                if not private:
                    yield f"{role} {method} {path}"
                    names = [parameter["name"] for parameter in route.get("parameters", ())]
                    names += _keys(route, described["components"]["schemas"])
                    yield from (f"{role} {method} {path} {name}" for name in names)


def _keys(value, schemas):
    """A schema may contain itself, so each is left out of `schemas` for what it contains."""
    if isinstance(value, list):
        return [key for item in value for key in _keys(item, schemas)]
    if not isinstance(value, dict):
        return []
    if "$ref" not in value:
        return _keys([v for key, v in value.items() if key not in ("4XX", "5XX")], schemas)
    schemas = dict(schemas)
    schema = schemas.pop(value["$ref"].rpartition("/")[2], {})
    return [*schema.get("properties", ()), *_keys(schema, schemas)]


def python():
    """Each parameter with its position, unless it can only be given by name."""
    for name in codedcache.__all__:
        thing = getattr(codedcache, name)
        members = {f"{name}.{key}": value for key, value in vars(thing).items() if key[0] != "_"}
        for label, member in {name: thing, **members}.items():
            yield label
            if inspect.isfunction(member) or inspect.isclass(member):
                for place, (key, p) in enumerate(inspect.signature(member).parameters.items()):
                    yield (
                        f"{label}({key})"
                        if p.kind == p.KEYWORD_ONLY
                        else f"{label}({place}: {key})"
                    )


def surface():
    return {kind.__name__: sorted(set(kind())) for kind in (commands, routes, python)}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))

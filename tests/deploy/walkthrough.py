"""The shell commands of docs/rest-api.md, run as they stand there."""

import json
import os
import re

from tests.deploy.engine import ROOT, run

PAGE = ROOT / "docs" / "rest-api.md"


def commands(heading):
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return "".join(re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL))


def check_walkthrough(folder, environment, preamble=""):
    """Run it in `folder`, and check what the page says of its answers."""
    script = preamble + commands("Walk-through")
    environment = os.environ | environment | {"no_proxy": "*"}
    printed = run("bash", "-euo", "pipefail", "-c", script, cwd=folder, env=environment).stdout
    answers = []
    while printed:
        answer, end = json.JSONDecoder().raw_decode(printed)
        answers.append(answer)
        printed = printed[end:]
    film, model, placement, delivery = answers

    assert film["slot"] != model["slot"]
    assert len(placement["cache_bytes"]) == placement["users"]
    assert all(placement["cache_bytes"].values())
    assert {name: user["verified"] for name, user in delivery["users"].items()} == {
        "1": True,
        "2": True,
    }
    assert (folder / "received.bin").read_bytes() == (folder / "film.bin").read_bytes()
    assert (folder / "streamed.bin").read_bytes() == (folder / "model.bin").read_bytes()

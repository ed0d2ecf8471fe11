"""All that a release offered is still there. `tests/test_docs.py` runs its examples."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.releases import protocol

HERE = Path(__file__).parent


@pytest.mark.extra
def test_every_released_name_is_still_offered():
    command = [sys.executable, "-m", "tests.releases.surface"]
    now = json.loads(subprocess.check_output(command, cwd=HERE.parents[1]))
    releases = list(HERE.glob("*/surface.json"))
    assert releases
    for release in releases:
        for kind, names in json.loads(release.read_text()).items():
            assert not set(names) - set(now[kind]), release.parent.name


def test_what_nodes_send_is_what_their_protocol_has_recorded():
    advice = "see 'Changing what nodes send each other' in CONTRIBUTING.md"
    assert protocol.described() == protocol.RECORD.read_text().splitlines(), advice

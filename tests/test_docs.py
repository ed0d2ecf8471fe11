"""The examples in the README, CONTRIBUTING.md and the manual, and those of earlier releases.

Every `python` block is run. So is each `$` line of a `console` block, and the lines shown after
it must be among those that it prints.
"""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from codedcache.tokens import user_token
from tests.cli.running import clean_environment
from tests.cluster.harness import CODEDCACHE, eventually

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted(ROOT.glob("tests/releases/*/examples.md"))


def blocks(language):
    return [
        pytest.param(text, id=f"{page.relative_to(ROOT)}-{number}")
        for page in [*PAGES, *RELEASED]
        for number, text in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M), 1
        )
    ]


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """Runs a command as a reader would, beside a folder `videos` and `up --state store`."""
    home = tmp_path_factory.mktemp("reader")
    (home / "videos").mkdir()
    for name in ("film.mp4", "trailer.mp4", "hello.txt"):
        (home / "videos" / name).write_text(f"hello from {name}\n" * 1000)
    env = clean_environment(HOME=str(home), no_proxy="*")
    env["PATH"] = f"{Path(CODEDCACHE).parent}:{env['PATH']}"

    def run(*command):
        done = subprocess.run(command, cwd=home, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    listing = home / "store" / "cluster.json"
    with subprocess.Popen([CODEDCACHE, "up", "--state", "store"], cwd=home, env=env) as up:
        try:
            eventually(listing.exists)
            cluster = json.loads(listing.read_text())
            env["CODEDCACHE_URL"], env["USER_URL"] = (
                cluster["nodes"][name]["url"] for name in ("coordinator", "1")
            )
            env["CODEDCACHE_TOKEN"], env["USER_TOKEN"] = (
                cluster["token"],
                user_token(cluster["token"]),
            )
            run(CODEDCACHE, "put", "videos/hello.txt")
            yield run
        finally:
            up.send_signal(signal.SIGTERM)


@pytest.mark.extra
@pytest.mark.parametrize("text", blocks("console"))
def test_commands_print_what_is_shown(reader, text):
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", text, re.M):
        printed = [line.split() for line in reader("bash", "-c", command).splitlines()]
        for line in shown.splitlines():
            assert line.split() in printed, command


@pytest.mark.extra
@pytest.mark.parametrize("text", blocks("python"))
def test_python_examples_run(reader, text):
    reader(sys.executable, "-W", "error", "-c", text)
    assert len(text.splitlines()) < 50


def test_the_make_targets_that_are_named_exist():
    named = {
        target
        for page in PAGES
        for target in re.findall(r"(?:`|^)make ([a-z-]+)", page.read_text(), re.M)
    }
    assert {"demo", "test"} <= named
    subprocess.run(["make", "--dry-run", *named], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles}

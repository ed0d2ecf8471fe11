"""Comparing schemes, settings too large to run, and a scheme in someone's own package."""

import csv
import json
import re
import subprocess
import sys
from math import comb

import pytest

import codedcache
from tests.cli.running import clean_environment, run, run_json
from tests.deploy.engine import ROOT

FLAWED = """
class Mute(codedcache.Scheme):
    name = "mute"

    def write(self, frame, draft):
        pass


class Boastful(Homes):
    name = "boastful"

    def segments_sent(self, frame):
        return super().segments_sent(frame) / 2
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a process that has the manual's example installed, beside a flawed one."""
    folder, page = tmp_path_factory.mktemp("package"), (ROOT / "docs" / "python-api.md").read_text()
    example = re.search(r"class Homes.*?\n\n\n", page, re.S)[0]
    imports = "from itertools import combinations\nimport numpy as np\nimport codedcache\n"
    (folder / "theirs.py").write_text(imports + example + FLAWED)
    (folder / "theirs-1.dist-info").mkdir()
    (folder / "theirs-1.dist-info" / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    points = "[codedcache.schemes]\nhomes = theirs:Homes\nmute = theirs:Mute\ngone = absent:Gone\n"
    (folder / "theirs-1.dist-info" / "entry_points.txt").write_text(points)
    return clean_environment(PYTHONPATH=str(folder))


@pytest.mark.extra
def test_compare_gives_every_scheme_in_each_form():
    setting = "compare", "--users", 15, "--files", 20, "--t", 3
    lines = {line["scheme"]: line for line in run_json(*setting)}
    # The best that the paper's moves allow for requests 4, 4, 4 and 3 is 0.4995 of R_C = 3.
    peaks = {"uncoded": 3.2, "direct": 2.275, "pairing": 1.4985, "split": 1.2195, "auto": 1.2195}
    assert {name: lines[name]["peak_load"] for name in peaks} == pytest.approx(peaks, abs=0.001)
    assert lines.keys() >= {"rotate", "rows"}
    direct = [lines["direct"][key] for key in ("total_load", "segments", "cache_files")]
    assert direct == pytest.approx([8.736, 455, 4], abs=0.001)
    table = list(csv.DictReader(run(*setting, "--csv").stdout.splitlines()))
    assert [float(line["peak_load"]) for line in table] == [x["peak_load"] for x in lines.values()]
    assert "uncoded 3.2000 12.0000" in " ".join(run(*setting).stdout.split())


def test_the_papers_largest_setting_is_planned_by_formula():
    setting = {"users": 60, "t": 6, "files": 240, "demand": "one-server"}
    single = (60 - 6) / (6 + 1)
    peaks = {"direct": single, "split": single * 4 / 9, "auto": single * 4 / 9, "uncoded": 54}
    peaks |= {"pairing": single * (1 / 2 + 1 / 18)}
    for scheme, peak in peaks.items():
        loads = codedcache.plan(**setting, scheme=scheme)
        assert (loads.scheme in (scheme, "split"), loads.segments) == (True, comb(60, 6))
        assert (loads.peak_load, loads.cache_files) == pytest.approx((peak, 24), rel=1e-4)
    assert codedcache.plan(users=200, t=100).peak_load < 100 / 101
    assert "By formula only: 50,063,860 segments" in run("plan", "--users", 60, "--t", 6).stdout
    assert codedcache.plan(t=2).caveat is None


def test_a_cache_can_be_given_in_files():
    loads = codedcache.plan(users=15, files=20, cache="4 files")
    assert loads == codedcache.plan(users=15, files=20, cache="20%")
    assert loads.cache_files == pytest.approx(4, rel=1e-3)


@pytest.mark.extra
def test_an_installed_scheme_is_planned_and_one_that_cannot_be_decoded_is_not(installed):
    setting = "--users", 4, "--t", 2, "--data-servers", 1, "--parity", 0
    assert run_json("plan", *setting, "--scheme", "homes", env=installed)[
        "peak_load"
    ] == pytest.approx(4 / 6)
    assert run_json("plan", *setting, env=installed)["peak_load"] == pytest.approx(4 / 6)
    refused = run("plan", *setting, "--scheme", "mute", env=installed)
    assert (refused.returncode, "mute scheme cannot be decoded" in refused.stderr) == (2, True)
    compared = run("compare", *setting, "--json", env=installed)
    assert {"homes", "mute"} & {line["scheme"] for line in json.loads(compared.stdout)} == {"homes"}
    assert "Left out mute" in compared.stderr
    assert "absent:Gone cannot be used" in compared.stderr


@pytest.mark.extra
def test_an_installed_scheme_runs_on_a_cluster(installed):
    setting = "--users", 3, "--t", 1, "--data-servers", 1, "--parity", 0, "--file-size", "300kB"
    report = run_json("demo", *setting, "--scheme", "homes", env=installed)
    assert (report["scheme"], report["peak_load"]) == ("homes", pytest.approx(1, abs=0.01))
    assert all(user["verified"] for user in report["users"].values())


@pytest.mark.extra
def test_curves_draw_an_installed_scheme_or_only_the_papers(installed, tmp_path):
    def drawn(*options):
        setting = "--out", tmp_path, "--files", 4, "--users", 4, "--parity", 0, "--format", "pdf"
        image, table = run_json("curves", *setting, *options, env=installed)
        assert (tmp_path / image).read_bytes().startswith(b"%PDF")
        return {
            line["curve"] for line in csv.DictReader((tmp_path / table).read_text().splitlines())
        }

    assert drawn() & {"homes", "mute", "auto"} == {"homes", "auto"}
    assert drawn("--lines", "paper", "--markers", "none") == {"scheme-1", "scheme-2"}


@pytest.mark.extra
@pytest.mark.parametrize(
    ("scheme", "words"), [("Homes", ""), ("Mute", "cannot be decoded"), ("Boastful", "predicted")]
)
def test_one_function_checks_a_scheme(installed, scheme, words):
    program = f"import codedcache, theirs; assert codedcache.check_scheme(theirs.{scheme}()) == 50"
    done = subprocess.run(
        [sys.executable, "-c", program], env=installed, capture_output=True, text=True
    )
    assert (done.returncode, words in done.stderr) == (int(bool(words)), True), done.stderr


def test_a_cache_by_formula_alone_is_the_papers():
    planned = run_json("plan", "--users", 65, "--t", 1, "--files", 20)
    assert planned["cache_files"] == pytest.approx(20 / 65, rel=1e-3)

import email
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from codedcache.coding import kernel
from tests.cli.running import clean_environment, run, run_json
from tests.cluster.harness import CODEDCACHE, content, eventually

SMALL = ["--data-servers", "2", "--parity", "1", "--users", "2"]


@pytest.mark.extra
def test_a_folder_of_mixed_files_comes_out_as_it_went_in(tmp_path):
    library, out, scratch = tmp_path / "library", tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(email.__file__).parent, library / "email", ignore=ignore)
    for name, size in {"big.bin": 9_000_001, "a b/é#?.bin": 3_000_000, "empty": 0}.items():
        (library / name).parent.mkdir(exist_ok=True)
        (library / name).write_bytes(content(name, size))
    names = ["big.bin", "a b/é#?.bin", "empty", "-", "email/mime/text.py", "big.bin"]
    names += ["email/message.py", "email/errors.py"]
    environment = clean_environment(TMPDIR=str(scratch))
    report = run_json("demo", library, "--out", out, "--requests", ",".join(names), env=environment)

    expected = {Path(str(user), name): name for user, name in enumerate(names, 1) if name != "-"}
    assert {path.relative_to(out) for path in out.rglob("*") if path.is_file()} == set(expected)
    for path, name in expected.items():
        same = (out / path).read_bytes() == (library / name).read_bytes()
        assert same, name
    assert list(report["servers"]) == ["A", "B", "C", "D", "P", "Q"]
    assert report["kernel"] == kernel.path()
    assert report["lower_bound"] <= report["peak_load"] < report["uncoded_load"]
    assert not list(scratch.iterdir())


def test_the_report_for_people_has_the_bars_and_the_costs():
    done = run("demo", *SMALL, "--t", "1", "--file-size", "96KiB", "--demand", "one-server")
    assert done.returncode == 0, done.stderr
    lines = {line.split()[0]: line for line in done.stdout.splitlines() if line.strip()}
    assert "0.250" in lines["P"]
    assert "24.0 KiB" in lines["P"]
    assert "1.000" in lines["uncoded"]
    assert "0.250" in lines["bound"]
    assert lines["Total"].startswith("Total traffic: 72.0 KiB of payload")
    assert lines["Placement"].startswith("Placement sent 384 KiB")
    assert "Storing 4 files" in done.stderr


@pytest.mark.extra
def test_users_that_share_spare_the_servers():
    report = run_json("demo", *SMALL, "--t", "1", "--file-size", "96KiB", "--share", "unlimited")
    assert [sent["payload_bytes"] for sent in report["servers"].values()] == [0, 0, 0]
    assert [sent["payload_bytes"] for sent in report["neighbours"].values()] == [48 << 10] * 2


@pytest.mark.parametrize(
    ("number", "moment"), [(signal.SIGINT, "Storing"), (signal.SIGTERM, "Filling")]
)
@pytest.mark.extra
def test_an_interrupted_demo_leaves_nothing_behind(tmp_path, number, moment):
    command = [CODEDCACHE, "demo", *SMALL, "--file-size", "16MiB"]
    environment = clean_environment(TMPDIR=str(tmp_path))
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as demo:
        next(line for line in demo.stderr if line.startswith(moment))
        nodes = psutil.Process(demo.pid).children(recursive=True)
        demo.send_signal(number)
        assert "Traceback" not in demo.stderr.read()
    assert demo.returncode == 130
    assert len(nodes) == 7
    assert not any(node.is_running() for node in nodes)
    assert not list(tmp_path.iterdir())


def test_the_nodes_end_even_if_the_demo_is_killed(tmp_path):
    command = [CODEDCACHE, "demo", *SMALL, "--file-size", "16MiB"]
    environment = clean_environment(TMPDIR=str(tmp_path))
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as demo:
        next(line for line in demo.stderr if line.startswith("Started"))
        nodes = psutil.Process(demo.pid).children()
        demo.kill()

    def ended(node):
        try:
            return node.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(nodes) == 7
    eventually(lambda: all(map(ended, nodes)))

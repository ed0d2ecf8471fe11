"""Running the Docker and Compose programs, and finding out whether they can be run."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, timeout=600, check=True, **options):
    """Run a program to its end. A failure shows the last of what it printed."""
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=timeout, **options
    )
    assert not check or done.returncode == 0, (
        f"{shlex.join(done.args)} ended with {done.returncode}:\n"
        f"{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    )
    return done


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def needs(*programs):
    """A mark that skips a test unless these are installed."""
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


def works(*command):
    return bool(shutil.which(command[0])) and run(*command, check=False).returncode == 0


def compose_program():
    """The one that $COMPOSE names, else Compose v2, else version 1; None if there is none."""
    if named := os.environ.get("COMPOSE"):
        return shlex.split(named)
    return next(
        (c for c in (["docker", "compose"], ["docker-compose"]) if works(*c, "version")), None
    )

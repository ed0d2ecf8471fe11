"""Running the installed command."""

import json
import os
import subprocess

from tests.cluster.harness import CODEDCACHE


def clean_environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("CODEDCACHE_")} | extra


def run(*arguments, env=None, cwd=None):
    command = [CODEDCACHE, *map(str, arguments)]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        env=env or clean_environment(),
        cwd=cwd,
        timeout=230,
    )


def run_json(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)

"""The repository's own Compose file, run as a project that touches no other."""

import json
import os
import secrets
import shlex
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from tests.deploy import bases
from tests.deploy.engine import ROOT, compose_program, docker, run, works

FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]
NODES = [name for name, service in SERVICES.items() if "serve" in service.get("command", "")]
SERVERS = {name[-1].upper(): name for name in NODES if name.startswith("server-")}
USERS = [name for name in NODES if name.startswith("user-")]


class Project:
    def __init__(self, program, folder, file=FILE):
        self.name, self.program = f"codedcache-test-{secrets.token_hex(4)}", program
        self.command = [*program, "--project-name", self.name, "--file", str(file)]
        self.command += ["--project-directory", str(ROOT)]
        # In place of the developer's own .env.
        (folder / "empty.env").touch()
        self.command += ["--env-file", str(folder / "empty.env")]
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("CODEDCACHE_")}
        self.environment |= {"CODEDCACHE_IMAGE": self.name, "COMPOSE_HTTP_TIMEOUT": "600"}
        for service in ("coordinator", *USERS):
            # The engine takes a free port for 0.
            self.environment[f"CODEDCACHE_{service.upper().replace('-', '_')}_PORT"] = "0"

    def compose(self, *arguments, check=True, **variables):
        environment = self.environment | variables
        return run(*self.command, *arguments, env=environment, check=check, timeout=1200)

    def cli(self, *arguments, volume=None):
        """The JSON that a command prints, run inside the site's network."""
        mount = ["--user", str(os.geteuid()), "--volume", volume] if volume else []
        return json.loads(
            self.compose("run", "--rm", "-T", *mount, "cli", *arguments, "--json").stdout
        )

    def up(self, **variables):
        """Start everything, wait for the demo to succeed and return what it printed."""
        self.compose("up", "--detach", **variables)
        demo = self.container("demo")
        status = docker("wait", demo)
        logs = run("docker", "logs", demo)
        assert status == "0", logs.stderr
        return logs.stdout + logs.stderr

    def container(self, service):
        label = f"--filter=label=com.docker.compose.service={service}"
        (found,) = docker("ps", "--all", "--quiet", self._filter, label).split()
        return found

    def inspect(self, service):
        return json.loads(docker("inspect", self.container(service)))[0]

    def address(self, service, network):
        return self.inspect(service)["NetworkSettings"]["Networks"][f"{self.name}_{network}"][
            "IPAddress"
        ]

    def url(self, service):
        (port,) = self.inspect(service)["NetworkSettings"]["Ports"]["8000/tcp"]
        return f"http://{port['HostIp']}:{port['HostPort']}"

    def inside(self, service, *command, check=True):
        return run("docker", "exec", self.container(service), *command, check=check)

    def token(self, service):
        return self.inside(service, "cat", "/run/secrets/token").stdout.strip()

    def shell_function(self):
        """Bash in which `docker compose` means this project."""
        return f'docker() {{ shift; command {shlex.join(self.command)} "$@"; }}\n'

    def remove(self):
        down = self.compose("down", "--volumes", "--remove-orphans", check=False)
        left = [docker("ps", "--all", "--quiet", self._filter)]
        left += [docker(kind, "ls", "--quiet", self._filter) for kind in ("volume", "network")]
        assert not any(left), f"{self.name} left these behind: {left}\n{down.stderr[-3000:]}"

    @property
    def _filter(self):
        return f"--filter=label=com.docker.compose.project={self.name}"


@contextmanager
def built_project(folder):
    """A project whose image is built. Afterwards nothing of it is left on the engine."""
    if not works("docker", "info"):
        pytest.skip("no Docker engine answers")
    if not (program := compose_program()):
        pytest.skip("neither `docker compose` nor `docker-compose` is installed")
    project = Project(program, folder)
    with ExitStack() as stack:
        project.environment |= stack.enter_context(bases.base_images(folder, project.name))
        stack.callback(docker, "rmi", project.name, check=False)
        stack.callback(project.remove)
        project.compose("build", "--force-rm")
        yield project

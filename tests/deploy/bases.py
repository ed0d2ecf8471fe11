"""Stand-ins for the official Python images, for an engine that cannot pull any.

Like those, one has Python alone and the other a compiler too. The second also holds wheels that
the host fetched, so the Dockerfile builds unchanged with no index.
"""

import os
import re
import shutil
import sys
import tomllib
from contextlib import contextmanager

import pytest

from tests.deploy.engine import ROOT, docker, run

SUITE, PYTHON = "bookworm", "3.11"
_TOOLS = ("gcc", "libc6-dev", "python3-dev", "python3-venv")


@contextmanager
def base_images(folder, name):
    """The Dockerfile's BUILD_IMAGE and RUN_IMAGE: those in the environment, or else stand-ins."""
    if {"BUILD_IMAGE", "RUN_IMAGE"} <= os.environ.keys():
        yield {key: os.environ[key] for key in ("BUILD_IMAGE", "RUN_IMAGE")}
        return
    if obstacle := _obstacle():
        pytest.skip(f"{obstacle}, and BUILD_IMAGE and RUN_IMAGE name no base images")
    images = {"BUILD_IMAGE": f"{name}-build", "RUN_IMAGE": f"{name}-run"}
    try:
        make_bases(folder, *images.values())
        yield images
    finally:
        _remove_stand_ins(list(images.values()))


def _obstacle():
    """Why the stand-ins cannot be made here, if they cannot."""
    if not (shutil.which("debootstrap") and shutil.which("apt-get")):
        return "debootstrap is not installed"
    if os.geteuid():
        return "debootstrap needs root"
    return None if _mirror() else "apt knows no Debian mirror"


def make_bases(folder, build_image, run_image):
    root = folder / "root"
    try:
        run("debootstrap", "--variant=minbase", "--include=python3", SUITE, root, _mirror())
        run("chroot", root, "apt-get", "clean")
        _import(root, run_image)
        run(
            *("chroot", root, "apt-get", "install", "--yes", "--no-install-recommends"),
            *("--option=Dpkg::Options::=--force-unsafe-io", *_TOOLS),
            env=os.environ | {"DEBIAN_FRONTEND": "noninteractive", "TMPDIR": "/tmp"},
        )
        run("chroot", root, "apt-get", "clean")
        _fetch_wheels(root / "wheels")
        _import(root, build_image, "--change=ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels")
    finally:
        # An interrupted debootstrap may have left /proc mounted there.
        run("rm", "-rf", "--one-file-system", root, check=False)


def _mirror():
    listed = run("apt-get", "indextargets", "--format", "$(REPO_URI) $(RELEASE)", "Origin: Debian")
    found = re.search(r"^(\S+) [a-z]+$", listed.stdout, re.MULTILINE)
    return found and found[1]


def _fetch_wheels(folder):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    run(
        *(sys.executable, "-m", "pip", "download", "--dest", folder, "--only-binary=:all:"),
        *("--python-version", PYTHON, "--constraint", ROOT / "requirements.lock"),
        *project["build-system"]["requires"],
        *project["project"]["dependencies"],
    )


def _import(root, image, *options):
    archive = root.with_suffix(".tar")
    try:
        unneeded = ("./var/lib/apt/lists/*", "./var/cache/apt/*", "./usr/share/locale/*")
        run("tar", "-C", root, *(f"--exclude={path}" for path in unneeded), "-cf", archive, ".")
        docker("import", *options, archive, image)
    finally:
        archive.unlink(missing_ok=True)


def _remove_stand_ins(images):
    """And the build stage, which the classic builder keeps as an image with no name."""
    own = set(docker("images", "--quiet", "--no-trunc", *_references(images)).split())
    for image in docker("images", "--quiet", "--filter=dangling=true").split():
        if own & set(docker("history", "--quiet", "--no-trunc", image).split()):
            docker("rmi", image)
    docker("rmi", *images, check=False)
    assert not own & set(docker("images", "--all", "--quiet", "--no-trunc").split())


def _references(images):
    return [f"--filter=reference={image}" for image in images]

"""The kernel builds where it can, and the install works where it cannot."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from codedcache.coding import kernel

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "shared/codedcache/coding/kernel"
INCLUDE = f"-I{sysconfig.get_path('include')}"

ENCODE = """
from codedcache.coding import kernel, parity, store
program = parity.encoder(store.Store(2), 1)
memory = program.allocate()
memory[program.inputs[0]], memory[program.inputs[1]] = 0x01, 0x80
print(program.run(memory).tobytes().hex(), kernel.path(), *kernel.paths())
"""
DESCRIBE = """
import os, sys, sysconfig
include = sysconfig.get_path("include")
assert sys.version_info >= (3, 11) and not sysconfig.get_config_var("Py_GIL_DISABLED")
assert os.path.exists(include + "/Python.h")
print(sys.version_info[1], include)
"""
COUNT_REFERENCES = """
import ctypes, sys, _native
target, source = (memoryview(bytearray(256)).cast("B", (1, 16, 16)) for _ in range(2))
class Step(ctypes.Structure):
    _fields_ = [("bytes", ctypes.c_char * 16)]
no_steps = (Step * 0)()
def counts():
    answers = _native.transpose(target, source), _native.transpose(target, b"x")
    assert (*answers, _native.run(0, no_steps, bytearray(1))) == (True, False, None)
    return [sys.getrefcount(thing) for thing in (True, False, None, *_native.paths())]
first, second = counts(), counts()
print(first == second)
"""


def compiler() -> list[str]:
    """The command that an install compiles with. Skips the test if it cannot build extensions."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    probe = [*command, INCLUDE, "-E", "-include", "Python.h", "-x", "c", os.devnull]
    if not shutil.which(command[0]) or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs a C compiler and Python's headers")
    return command


def python(*arguments: str | Path, **variables: str) -> str:
    environment = {**os.environ, "CODEDCACHE_KERNEL": "", **variables}
    result = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def encode_with_install(sdist: Path, folder: Path, **variables: str) -> list[str]:
    options = ["--no-deps", "--no-cache-dir", "--target"]
    python("-m", "pip", "install", *options, folder, sdist, **variables)
    # -S hides the editable install of this checkout, and the second folder supplies NumPy.
    search = os.pathsep.join([str(folder), sysconfig.get_path("platlib")])
    return python("-S", "-c", ENCODE, PYTHONPATH=search).split()


@pytest.fixture(scope="module")
def sdist(tmp_path_factory: pytest.TempPathFactory) -> Path:
    folder = tmp_path_factory.mktemp("sdist")
    products = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "__pycache__", "build", "dist")
    shutil.copytree(ROOT, folder / "source", ignore=products)
    python("-m", "build", "--sdist", "--outdir", folder, folder / "source")
    return next(folder.glob("*.tar.gz"))


def test_extension_was_built_if_it_could_be() -> None:
    compiler()
    assert kernel.paths()[-2:] == ("portable", "numpy")


def test_paths_follow_the_processors_flags() -> None:
    compiler()
    if sys.platform != "linux":
        pytest.skip("reads the flags from Linux")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"gfni": {"gfni", "avx512bw"}, "avx512": {"avx512bw"}, "avx2": {"avx2"}}
    needs["neon"] = {"asimd"}
    assert list(kernel.paths()[:-2]) == [path for path in needs if needs[path] <= flags]


def test_missing_extension_leaves_numpy() -> None:
    hide = "import sys; sys.modules['codedcache.coding.kernel._native'] = None"
    assert python("-c", hide + ENCODE).split() == ["811c", "numpy", "numpy"]


def pythons() -> dict[int, tuple[Path, str]]:
    """A program and its headers for each minor version that the wheel's tag names.

    They are sought on the PATH, and beside this one, which is where pyenv and uv keep the others.
    """
    programs = [Path(sys.executable), *Path(sys.base_prefix).parent.glob("*3.1?*/bin/python3")]
    programs += [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.1?")]
    found = {}
    for program in programs:
        described = subprocess.run([program, "-c", DESCRIBE], capture_output=True, text=True)
        if not described.returncode:
            minor, include = described.stdout.strip().split(" ", 1)
            found.setdefault(int(minor), (program, include))
    return found


@pytest.mark.extra
def test_a_build_with_any_versions_headers_runs_on_every_other(tmp_path: Path) -> None:
    """From 3.12 on, True, False and None are immortal, and the headers omit their counts."""
    command, found = compiler(), pythons()
    if 11 not in found or len(found) < 2:
        pytest.skip("needs Python 3.11 and a later one, with their headers")
    command += ["-shared", "-fPIC", "-o", "_native.abi3.so", *map(str, SOURCES.glob("*.c"))]
    command += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")
    for built, (_, include) in found.items():
        subprocess.run([*command, f"-I{include}"], cwd=tmp_path, check=True)
        for minor, (program, _) in found.items():
            ran = subprocess.run(
                [program, "-c", COUNT_REFERENCES], cwd=tmp_path, capture_output=True, text=True
            )
            outcome = ran.stdout, ran.returncode
            assert outcome == ("True\n", 0), f"built for 3.{built}, on 3.{minor}: {ran.stderr}"


@pytest.mark.slow
def test_install_without_a_compiler_runs_on_numpy(sdist: Path, tmp_path: Path) -> None:
    assert encode_with_install(sdist, tmp_path, CC="false") == ["811c", "numpy", "numpy"]


@pytest.mark.slow
def test_install_from_the_sdist_builds_the_extension(sdist: Path, tmp_path: Path) -> None:
    compiler()
    assert encode_with_install(sdist, tmp_path) == ["811c", kernel.paths()[0], *kernel.paths()]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["gcc", "clang", "aarch64-linux-gnu-gcc"])
def test_sources_compile_without_warnings(command: str, tmp_path: Path) -> None:
    compiler()
    if not shutil.which(command):
        pytest.skip(f"needs {command}")
    options = ["-O3", "-Wall", "-Wextra", "-Werror", INCLUDE, "-c"]
    subprocess.run([command, *options, *SOURCES.glob("*.c")], cwd=tmp_path, check=True)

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
    assert list(kernel.paths()[:-2]) == [path for path in needs if needs[path] <= flags]


def test_missing_extension_leaves_numpy() -> None:
    hide = "import sys; sys.modules['codedcache.coding.kernel._native'] = None"
    assert python("-c", hide + ENCODE).split() == ["811c", "numpy", "numpy"]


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

"""The kernel's paths for 64-bit ARM, built with a cross compiler and run under qemu-user."""

import shutil
import struct
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from tests.coding.test_build import SOURCES

COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
# It reads a table and a memory, runs the one on the other, and writes how far it came and the
# memory. The memory ends at a page that cannot be touched, and one of whole pages begins at one.
_DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include "kernel.h"

int main(void)
{
    prepare_factors();
    uint64_t head[2], page = sysconf(_SC_PAGESIZE);
    while (fread(head, sizeof head, 1, stdin)) {
        uint64_t count = head[0], size = head[1], room = (size + page - 1) / page * page;
        uint8_t *table = malloc(count * sizeof(Step) + 1);
        uint8_t *block = mmap(0, room + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        uint8_t *memory = block + page + room - size;
        if ((room && mprotect(block + page, room, PROT_READ | PROT_WRITE)) ||
            fread(table + 1, sizeof(Step), count, stdin) < count ||
            fread(memory, 1, size, stdin) < size)
            return 1;
        uint64_t reached = PATH(table + 1, count, memory, size);
        fwrite(&reached, sizeof reached, 1, stdout);
        fwrite(memory, 1, size, stdout);
        fflush(stdout);
        munmap(block, room + 2 * page);
        free(table);
    }
}
"""


@contextmanager
def emulated(path, folder):
    """Yields a function that runs steps on a memory, and returns how many of them were sound."""
    if not (shutil.which(COMPILER) and shutil.which(EMULATOR)):
        pytest.skip(f"needs {COMPILER} and {EMULATOR}")
    (folder / "driver.c").write_text(_DRIVER)
    options = [
        "-O3",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-static",
        f"-DPATH=run_{path}",
        f"-I{SOURCES}",
    ]
    sources = ["driver.c", SOURCES / f"{path}.c", SOURCES / "factors.c"]
    subprocess.run([COMPILER, *options, *sources, "-o", "driver"], cwd=folder, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([EMULATOR, folder / "driver"], **pipes) as driver:

        def run(steps, memory):
            head = struct.pack("<QQ", len(steps), len(memory))
            driver.stdin.write(head + steps.tobytes() + memory.tobytes())
            driver.stdin.flush()
            (reached,) = struct.unpack("<Q", driver.stdout.read(8))
            memory[:] = np.frombuffer(driver.stdout.read(len(memory)), np.uint8)
            return reached

        yield run

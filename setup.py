"""Builds the C kernel. It is optional: without a compiler the install runs on NumPy."""

from pathlib import Path

from setuptools import Extension, setup

KERNEL = Path("shared/codedcache/coding/kernel")

setup(
    ext_modules=[
        Extension(
            "codedcache.coding.kernel._native",
            sources=sorted(path.as_posix() for path in KERNEL.glob("*.c")),
            depends=sorted(path.as_posix() for path in KERNEL.glob("*.h")),
            extra_compile_args=["-O3", "-fvisibility=hidden"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)

"""Builds the C kernel. It is optional: without a compiler the install runs on NumPy."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "codedcache.coding.kernel._native",
            sources=["shared/codedcache/coding/kernel/_native.c"],
            extra_compile_args=["-O3"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)

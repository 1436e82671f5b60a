"""Builds the compiled loops. Without a C compiler the package is installed all the same."""

from setuptools import Extension, setup

FOLDER = "cpd_atds/numerics"
kernels = Extension(
    "cpd_atds.numerics._kernels",
    sources=[f"{FOLDER}/_kernels.c"],
    depends=[f"{FOLDER}/_listed_sums.h", f"{FOLDER}/_row_updates.h"],
    extra_compile_args=["-O3"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})

"""Builds the compiled loops. Without a C compiler the package is installed all the same."""

import sysconfig

from setuptools import Extension, setup

FOLDER = "cpd_atds/numerics"
# With the limited API, one build serves every later Python. Free-threaded Python has no such API.
LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")
kernels = Extension(
    "cpd_atds.numerics._kernels",
    sources=[f"{FOLDER}/_kernels.c"],
    depends=[
        f"{FOLDER}/_{name}.h" for name in ("listed_sums", "row_updates", "sweep", "tuple_step")
    ],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED else [],
    extra_compile_args=["-O3"],
    py_limited_api=LIMITED,
    optional=True,
)
setup(
    ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED else {}
)

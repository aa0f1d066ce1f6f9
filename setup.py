"""The optional compiled kernels. Everything else is in setup.cfg."""

from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "pyro_clpf.kernels._compiled",
    sorted(glob("pyro_clpf/kernels/*.cpp")),
    depends=sorted(glob("pyro_clpf/kernels/*.h")),
    extra_compile_args=[
        "-std=c++17",
        "-O2",
        "-fpeel-loops",
        "-g0",
        "-fno-wrapv",
        "-fno-math-errno",
        "-fno-strict-aliasing",
        "-pthread",
        "-Wno-psabi",
    ],
    extra_link_args=["-pthread"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})

"""The optional compiled kernels. Everything else is in setup.cfg."""

import os
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has no limited API


class Build(build_ext):
    """A kernel gets wide vectors by being inlined, whole, into a function that is compiled for them.

    Clang's `flatten` inlines only one level deep, so it gets a flag. Files are compiled side by side.
    """

    def build_extension(self, ext):
        compiler = getattr(self.compiler, "compiler_so_cxx", None) or getattr(self.compiler, "compiler_so", ["cc"])
        try:
            version = subprocess.run([*compiler, "--version"], capture_output=True, text=True, check=False).stdout
        except OSError:
            version = ""
        if "clang" in version:
            ext.extra_compile_args += ["-mllvm", "-inline-threshold=100000"]
        one_by_one = self.compiler.compile

        def side_by_side(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return [own for (own,) in pool.map(lambda source: one_by_one([source], **options), sources)]

        self.compiler.compile = side_by_side
        super().build_extension(ext)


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
    define_macros=[("Py_LIMITED_API", "0x030B0000")] * LIMITED,
    py_limited_api=LIMITED,
    optional=True,
)
setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED else {},
)

"""Builds the C core. It is optional: without a compiler, the install goes on and uses the portable code."""

import sys
import sysconfig
from glob import glob

from setuptools import Distribution, Extension, setup

FOLDERS = "mwncast_node/coding/*"


class MuslAware(Distribution):
    """No environment marker names the C library. The one for Alpine goes by its kernel, which a container
    does not have. So a build on musl leaves out whatever that marker would."""

    def parse_config_files(self, *arguments, **options):
        super().parse_config_files(*arguments, **options)
        if "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or ""):
            kept = [each for each in self.install_requires if "Alpine" not in str(each)]
            self.install_requires = self.metadata.install_requires = kept


setup(
    distclass=MuslAware,
    ext_modules=[
        Extension(
            "mwncast_node.coding._native",
            sources=sorted(glob(f"{FOLDERS}/*.c")),
            depends=sorted(glob(f"{FOLDERS}/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c11", "-O2", "-fvisibility=hidden"],
            py_limited_api=True,
            optional=True,
        )
    ],
    # Built with the headers of 3.13 or later, the core calls functions that 3.11 and 3.12 treat differently.
    options={"bdist_wheel": {"py_limited_api": f"cp3{sys.version_info.minor}"}},
)

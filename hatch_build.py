"""Put the compiled kernels into the wheel, where there is a compiler."""

import runpy
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version, build_data):
        script = runpy.run_path(str(Path(self.root, "noisecloud/kernels/build.py")))
        if library := script["build"]():
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["artifacts"].append(library.name)
            build_data.update(pure_python=False, tag=f"py3-none-{system}")

"""Puts the native kernels in the wheel. If they cannot be built, the wheel holds the reason."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(str(Path(self.root, "kernels/native/build.py")))
        self._work = tempfile.mkdtemp()
        editable = version == "editable"
        folder = script["checkout_folder"]() if editable else Path(self._work)
        try:
            script["build"](folder, [])
            # The library does not link to Python, so one wheel serves every version of it.
            tags = (
                tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux"))
            )
            binary = {"pure_python": False, "tag": f"py3-none-{next(tags)}"}
        except script["BuildError"] as error:
            self.app.display_warning(f"The native kernels are left out. {error}")
            binary = {}
        if not editable:
            build_data.update(binary)
            for path in folder.iterdir():
                build_data["force_include"][str(path)] = f"unsim_kernels/native/lib/{path.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._work)

"""Compiles the optional C extension. Without a compiler the build goes on, and numpy does the same work."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("controller/dapctl/practical/run/_program.c")


class Extension(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, SOURCE)
        library = source.with_suffix(".abi3.so")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        flags = ["-O2", "-shared", "-fPIC", "-ffp-contract=off", f"-I{sysconfig.get_path('include')}"]
        flags += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        library.unlink(missing_ok=True)
        try:
            subprocess.run([*compiler, *flags, source, "-o", library], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"dapctl goes without its C extension, and its ticks take longer: {error}")
            return
        if version == "standard":  # An editable install finds it beside the source.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"cp311-abi3-{platform}"}
            build_data["force_include"][str(library)] = library.relative_to(Path(self.root, "controller")).as_posix()

"""Compiles the optional C extensions. Without a compiler the build goes on, and numpy does the same work."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Extensions(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root, "controller")
        libraries = list(filter(None, map(self._compiled, sorted(root.rglob("_*.c")))))
        if libraries and version == "standard":  # An editable install finds them beside the source.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"cp311-abi3-{platform}"}
            build_data["force_include"] |= {str(path): path.relative_to(root).as_posix() for path in libraries}

    def _compiled(self, source: Path) -> Path | None:
        library, compiler = source.with_suffix(".abi3.so"), shlex.split(os.environ.get("CC", "cc"))
        flags = ["-O3", "-shared", "-fPIC", "-ffp-contract=off", f"-I{sysconfig.get_path('include')}", "-lm"]
        flags += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        try:
            library.unlink(missing_ok=True)
            subprocess.run([*compiler, source, *flags, "-o", library], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"dapctl goes without {source.name}, and runs slower: {error}")
            return None
        return library

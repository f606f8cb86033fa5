"""`dapctl serve`."""

import os

from dapctl_transport.cli.options import ConfigFile


def serve(config: ConfigFile) -> None:
    """Run the daemon, until SIGTERM or Ctrl-C. SIGHUP makes it read its configuration again."""
    if os.name != "posix":
        raise OSError("the daemon needs Linux or macOS; on Windows, run it in WSL or embed dapctl.Controller")
    from dapctl_transport.daemon import lifecycle

    lifecycle.serve(config)

"""A loop's configuration as a file that a person may go on to edit."""

from dapctl.arrays import Tree
from dapctl_transport.daemon.launch import to_toml


def loop_text(config: Tree) -> str:
    loose = to_toml({key: value for key, value in config.items() if not isinstance(value, dict)})
    tables = [f"[{name}]\n{to_toml(table)}" for name, table in config.items() if isinstance(table, dict)]
    return "\n".join(filter(None, [loose, *tables]))

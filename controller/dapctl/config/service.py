"""[service]: how the daemon runs. An embedded controller checks this table and otherwise ignores it."""

from pathlib import Path
from typing import Self

from pydantic import Field

from dapctl.config.section import Section


class ServiceConfig(Section):
    bind: str = "tcp://127.0.0.1:5557"
    budget_ms: float = Field(default=1.0, gt=0)
    lockstep: bool = False
    state_dir: str | None = None

    def beside(self, folder: Path) -> Self:
        """These settings with relative paths counted from `folder`, where the configuration file lies."""
        if self.state_dir is None:
            return self
        return self.model_copy(update={"state_dir": str(folder / Path(self.state_dir).expanduser())})

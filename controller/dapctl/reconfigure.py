"""Taking over an edited configuration with all that was learned."""

from dapctl.checkpoint import Checkpoint
from dapctl.config import Config
from dapctl.loop.engine import Engine


def reconfigured(engine: Engine, config: Config) -> Engine:
    """A new engine that goes on from `engine`, between two ticks. A running re-solve is abandoned, and due again.

    Raises ConfigError if `config` is another plant's. `engine` then goes on unchanged; otherwise it must not be
    stepped again.
    """
    successor = Checkpoint.of(engine).engine(config)
    successor.abandon_job()
    # A checkpoint cannot hold Python costs.
    successor.keep_costs(engine)
    return successor

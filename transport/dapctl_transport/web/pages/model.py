"""What a loop has learned, in the report's panels."""

from contextlib import suppress

import numpy as np

from dapctl.errors import ConfigError, InputError
from dapctl.linear import LinearModel
from dapctl_transport.client import NoReply
from dapctl_transport.client.plant import plant_of
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.report.panels.responses import margins, responses
from dapctl_transport.storage.newest import journalled_portrait
from dapctl_transport.web.board import Loop


def model_panels(model: LinearModel | None) -> Html:
    return join(
        responses(model),
        margins(model),
    )


def learned(loop: Loop) -> Html:
    """The daemon's model; or while that does not answer, the last one in the journal."""
    with np.errstate(over="ignore", invalid="ignore"):
        if loop.status:
            with suppress(NoReply, InputError, ConfigError), loop.client() as client:
                return model_panels(LinearModel.from_tree(client.model(), plant_of(loop.status)))
        if model := _journalled(loop):
            return join(tag("p.caution", "This is the last model in the journal."), model_panels(model))
    return tag("p.card.empty", "The model is not known.")


def _journalled(loop: Loop) -> LinearModel | None:
    config = loop.seen.file and loop.seen.file.config
    with suppress(OSError, ConfigError):
        if config and loop.folder and (portrait := journalled_portrait(loop.folder)):
            fits = (portrait.model.states, portrait.model.inputs) == (config.plant.states, config.plant.inputs)
            return LinearModel(portrait, config.plant) if fits else None
    return None

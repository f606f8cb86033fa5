"""What a loop has learned, in the report's panels."""

from contextlib import suppress

from dapctl.errors import ConfigError, InputError
from dapctl.linear import LinearModel
from dapctl_transport.client import NoReply
from dapctl_transport.client.plant import plant_of
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.report.panels.curves import curves
from dapctl_transport.report.panels.responses import margins, responses
from dapctl_transport.storage.newest import journalled_portrait
from dapctl_transport.web.board import Loop


def model_panels(model: LinearModel | None) -> Html:
    return join(
        responses(model),
        curves(model),
        margins(model),
    )


def served_model(loop: Loop) -> Html | None:
    """None if its daemon does not give it."""
    if loop.status:
        with suppress(NoReply, InputError, ConfigError), loop.client() as client:
            return model_panels(LinearModel.from_tree(client.model(), plant_of(loop.status)))
    return None


def journalled_model(loop: Loop) -> Html:
    config = loop.seen.file and loop.seen.file.config
    with suppress(OSError, ConfigError):
        if config and loop.folder and (portrait := journalled_portrait(loop.folder)):
            plant, model = config.plant, portrait.model
            if (model.states, model.inputs) == (plant.states, plant.inputs):
                note = tag("p.caution", "This is the last model in the journal.")
                return join(note, model_panels(LinearModel(portrait, plant)))
    return tag("p.card.empty", "The model is not known.")

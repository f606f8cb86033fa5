"""The one place that knows which profiles exist."""

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.loop.engine import Engine
from dapctl.loop.learner import Learner
from dapctl.portrait import Portrait
from dapctl.stored import model_of


def make_learner(config: Config) -> Learner:
    if config.learning.profile == "paper":
        from dapctl.paper.learner import PaperLearner

        return PaperLearner(config)
    from dapctl.practical.learner import PracticalLearner

    return PracticalLearner(config)


def portrait_in(plan: Tree, inputs: int) -> Portrait:
    """Of a plan that was adopted by any profile, in this release or an earlier one."""
    if "revision" not in plan:
        return Portrait.of_model(model_of(plan["model"], inputs))
    from dapctl.practical import migrations

    return migrations.portrait_in(plan["revision"])


def make_engine(config: Config) -> Engine:
    return Engine(config, make_learner(config))

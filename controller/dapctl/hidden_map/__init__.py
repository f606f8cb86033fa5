"""Algorithm 2: convex optimisation through an unknown, noisy linear map."""

from dapctl.hidden_map.learner import HiddenMapLearner

__all__ = ["HiddenMapLearner"]

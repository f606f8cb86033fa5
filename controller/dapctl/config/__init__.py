"""The configuration: one mapping, written as TOML for the commands."""

from dapctl.config.load import Config, load_config

__all__ = ["Config", "load_config"]

"""`dapctl-sim plants` and `config`."""

from typing import Annotated

import typer

from dapctl_sim.cli.options import Plant
from dapctl_sim.live.loop_file import loop_text
from dapctl_sim.plants import load_plant
from dapctl_sim.plants.load import PLANTS
from dapctl_sim.tables import Table, as_json


def plants(
    name: Annotated[str | None, typer.Argument(metavar="[PLANT]", help="Print this one as a scenario file.")] = None,
) -> None:
    """List the bundled plants, or print one as a start for your own."""
    if name is not None:
        scenario = load_plant(name)
        print(as_json({"version": scenario.version} | scenario.table))
        return
    rows = [
        {
            "name": s.name,
            "states": s.config.plant.states,
            "inputs": s.config.plant.inputs,
            "what it is": s.table["description"],
        }
        for s in map(load_plant, PLANTS)
    ]
    Table("Bundled plants", rows).show()


def config(
    plant: Plant,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Let each step wait for a due re-solve, so that runs repeat exactly.")
    ] = False,
    bind: Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Where the daemon is to listen.")] = None,
) -> None:
    """Print the daemon's TOML for a plant. It holds nothing of the model."""
    scenario = load_plant(plant)
    service = {key: value for key, value in {"lockstep": lockstep, "bind": bind}.items() if value}
    told = scenario.told(service=service) if service else scenario.told()
    print(loop_text(told), end="")

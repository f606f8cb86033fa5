"""A controller in an asyncio application. Re-solves run in the worker process, so no step waits for one."""

import asyncio
import random
from collections import deque
from statistics import fmean

from dapctl import Controller

PERIOD = 0.005
CONFIG = {
    "plant": {"states": 1, "inputs": 1, "period": PERIOD, "u_min": -5, "u_max": 5},
    "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.01}],
}


async def control(controller: Controller, errors: deque[tuple[float, float]]) -> None:
    """Holds a motor's speed against a changing load. A twin with no control feels the same load."""
    noise = random.Random(0)
    speed = twin = 0.0
    while True:
        (voltage,) = controller.step([speed])
        load = noise.gauss(0, 0.1)
        speed, twin = 0.95 * speed + 0.2 * voltage + load, 0.95 * twin + load
        errors.append((speed**2, twin**2))
        await asyncio.sleep(PERIOD)


async def main() -> None:
    errors: deque[tuple[float, float]] = deque(maxlen=200)
    with Controller.from_config(CONFIG, worker=True) as controller:
        async with asyncio.TaskGroup() as tasks:
            loop = tasks.create_task(control(controller, errors))
            # The rest of the application runs beside the loop. Here it only watches.
            while (status := controller.status())["policy"] < 8 or status["steps"] < 600:
                print(f"step {status['steps']}: {status['mode']}, policy {status['policy']}")
                await asyncio.sleep(0.5)
            loop.cancel()
    with_control, without = map(fmean, zip(*errors, strict=True))
    print(f"mean squared error: {with_control:.4f} with control, {without:.4f} without")


if __name__ == "__main__":
    asyncio.run(main())

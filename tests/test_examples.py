"""Most examples print their error beside that of a twin with no control."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def assert_learns(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stderr) == (0, "")
    controlled, uncontrolled = map(float, re.search(r"(\S+) with control, (\S+) without", result.stdout).groups())
    assert 0 < controlled < 0.4 * uncontrolled


def require(found, what):
    if not found:
        give_up = pytest.fail if os.environ.get("DAPCTL_REQUIRE_EXAMPLES") == "1" else pytest.skip
        give_up(f"needs {what}; .ci/install-examples installs them")


def has_library(name):
    return subprocess.run(["pkg-config", "--exists", name]).returncode == 0


@pytest.fixture
def endpoint(serve):
    return lambda: serve(tomllib.loads((EXAMPLES / "loop.toml").read_text())).endpoint


@pytest.mark.parametrize("name", ["plain_loop", "asyncio_worker", "python_control"])
def test_python(name):
    assert_learns(sys.executable, EXAMPLES / f"{name}.py")


@pytest.mark.slow
def test_the_house_heats_ahead_of_the_peak_and_stays_within_its_limits(tmp_path):
    picture = tmp_path / "house.png"
    output = subprocess.check_output([sys.executable, EXAMPLES / "house.py", picture], text=True, timeout=300)
    (bill, at_peak, coldest, warmest), (flat_bill, flat_at_peak, *_) = (
        [float(number) for number in re.findall(r"\d+\.\d+", line)] for line in output.splitlines()
    )
    assert bill < 0.9 * flat_bill
    assert at_peak < 0.25 * flat_at_peak
    assert 19.3 < coldest < 21.5 < warmest < 23.2
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_c(endpoint, tmp_path):
    require(all(map(shutil.which, ["cc", "make", "pkg-config"])), "cc, make and pkg-config")
    require(has_library("libzmq") and any(map(has_library, ["msgpack-c", "msgpack"])), "libzmq and msgpack-c")
    shutil.copytree(EXAMPLES / "c", tmp_path / "c")
    subprocess.run(["make", "--always-make", "CFLAGS=-Werror"], cwd=tmp_path / "c", check=True)
    assert_learns(tmp_path / "c" / "plant", endpoint())


def test_javascript(endpoint):
    folder = EXAMPLES / "javascript"
    require(shutil.which("node") and (folder / "node_modules" / "zeromq").is_dir(), "Node.js and the npm packages")
    assert_learns("node", folder / "plant.js", endpoint())

"""The wheel holds the whole product, and works away from the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = ROOT / "controller/dapctl", ROOT / "transport/dapctl_transport", ROOT / "simulators/dapctl_sim"


def run(*words, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, so that what is missing from either shows."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    (path,) = folder.glob("*.whl")
    return path


def test_the_wheel_holds_every_source_and_data_file_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    metadata = {name for name in names if ".dist-info/" in name}
    sources = {
        path.relative_to(package.parent).as_posix()
        for package in PACKAGES
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    assert names - metadata == sources
    assert ("abi3" in wheel.name) == any(name.endswith(".so") for name in names)
    assert {f"{package.name}/py.typed" for package in PACKAGES} <= names
    assert any(name.endswith("/licenses/LICENSE") for name in metadata)


def test_a_wheel_can_be_built_without_a_compiler(wheel, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    (source,) = wheel.parent.glob("*.tar.gz")
    run(sys.executable, "-m", "pip", "wheel", "--no-index", "--no-deps", "--no-build-isolation", source, cwd=tmp_path)
    assert [path.name.split("-", 2)[2] for path in tmp_path.glob("*.whl")] == ["py3-none-any.whl"]


def test_the_installed_wheel_runs_the_demo_outside_the_checkout(wheel, tmp_path):
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    python, packages = home / "bin/python", Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", "--no-deps", wheel, cwd=tmp_path)
    # The dependencies are borrowed. A folder added this way has its own .pth files, such as the checkout's, ignored.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    names = [package.name for package in PACKAGES]
    found = run(python, "-c", f"for name in {names}: print(__import__(name).__file__)", cwd=tmp_path).splitlines()
    assert [Path(path).parent for path in found] == [packages / name for name in names]
    run(home / "bin/dapctl", "init", cwd=tmp_path)
    result = json.loads(run(home / "bin/dapctl-sim", "demo", "dc_motor", "--steps", "60", "--json", cwd=tmp_path))
    assert "Learned step responses" in Path(result["report"]).read_text(encoding="utf-8")

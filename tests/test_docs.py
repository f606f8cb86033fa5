"""The README's and the guide's examples run as written, and the docs' links lead somewhere."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)[1]


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def run_script(script, folder, endpoint):
    """On an endpoint of its own, as a real daemon may be serving the default one."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = subprocess.Popen(
        ["bash", "-e", "-c", f"{script}wait"],
        cwd=folder,
        env=os.environ | {"PATH": path, "DAPCTL_CONNECT": endpoint},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output = shell.communicate(timeout=200)[0]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0
    return output


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_first_python_example_prints_what_it_says(page, capsys):
    code = block(page, "python")
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_the_commands_of_the_readme(tmp_path):
    endpoint = free_endpoint()
    script = block("README.md", "sh").replace("> loop.toml", f"--bind {endpoint} > loop.toml")
    run_script(script, tmp_path, endpoint)
    assert "regret" in (tmp_path / "run1" / "report.html").read_text().lower()


def test_the_guide_reaches_its_setpoint(tmp_path):
    endpoint = free_endpoint()
    config = block("docs/guide.md", "toml").replace("[service]", f'[service]\nbind = "{endpoint}"')
    (tmp_path / "heater.toml").write_text(config)
    output = run_script(block("docs/guide.md", "sh"), tmp_path, endpoint)
    assert float(re.search(r"^x +(\S+)", output, re.M)[1]) == pytest.approx(55, abs=1)
    assert "Heater -> Temperature" in output
    assert (tmp_path / "state" / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

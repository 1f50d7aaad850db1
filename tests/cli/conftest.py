import shutil
from pathlib import Path

import pytest

from torchpmc.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A working directory with a copy of the configs."""
    shutil.copytree(CONFIGS, tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(project, capsys):
    """Run a command, check its exit code and return what it printed."""

    def run(command, code=0):
        found = main(command.split())
        printed = "".join(capsys.readouterr())
        assert found == code, printed
        assert "Traceback" not in printed
        return printed

    return run

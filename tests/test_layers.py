"""Imports run one way, and importing the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import torchpmc

PACKAGE = Path(torchpmc.__file__).parent
LEVELS = {"core": 0, "kernels": 1, "targets": 1, "adaptation": 2, "engine": 3, "results": 4}
LEVELS |= {"training": 5, "callbacks": 6, "sampling": 7, "cli": 8}


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/**/*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LEVELS[node.module.partition(".")[0]] < LEVELS[parts[0]], path


def test_importing_loads_no_heavy_library():
    code = "import sys, torchpmc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert not {"pyro", "matplotlib", "arviz", "tensorboard", "rich"} & set(loaded.split())

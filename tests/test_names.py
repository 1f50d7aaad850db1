"""The public names are imported on first use, and type checkers see the same ones."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import torchpmc


def test_type_checkers_see_exactly_the_public_names():
    tree = ast.parse(Path(torchpmc.__file__).read_text("utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    seen = {alias.asname: node.module for node in imports for alias in node.names}
    assert sorted(seen) == torchpmc.__all__
    for name, module in seen.items():
        home = importlib.import_module(f"torchpmc.{module}")
        assert getattr(torchpmc, name) is getattr(home, name)
        assert name in dir(torchpmc)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'smaple'"):
        _ = torchpmc.smaple


def test_importing_the_package_needs_no_torch():
    code = "import sys, torchpmc; torchpmc.core.__name__; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)

"""Imports run one way, with no circles, and importing the package stays light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import torchpmc

PACKAGE = Path(torchpmc.__file__).parent
LAYERS = [
    {"core"},
    {"data"},
    {"kernels", "targets"},
    {"adaptation", "effects", "dynamics"},
    {"engine"},
    {"results"},
    {"training"},
    {"callbacks"},
    {"sampling"},
    {"cli"},
]
LEVELS = {folder: level for level, layer in enumerate(LAYERS) for folder in layer}
LEVELS["effects"] += 0.5  # anneals with `dynamics`


def imports():
    """For each module, the package's modules that it imports anywhere, even for types alone."""
    paths = {
        path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    inner = (*source, alias.name)
                    options = inner, (*inner, "__init__"), source, (*source, "__init__")
                    graph[module].add(next(each for each in options if each in paths))
    return graph


def test_imports_run_down_the_layers():
    for module, imported in imports().items():
        for other in imported:
            if len(module) > 1 and len(other) > 1 and other[0] != module[0]:
                assert LEVELS[other[0]] < LEVELS[module[0]], (module, other)


def test_there_are_no_circles():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_loads_no_heavy_library():
    code = "import sys; from torchpmc import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert not {"pyro", "matplotlib", "arviz", "tensorboard", "rich"} & set(loaded.split())

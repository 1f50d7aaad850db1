"""From a config's references and `class_path` entries to Python objects."""

from __future__ import annotations

import importlib
import importlib.util
import re
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch.distributions import Distribution

from ..core.errors import PMCError
from ..data.keys import REQUIRED, joined, nearest, parameters, require, section

_REFERENCE = re.compile(r"(.+\.py|[\w.]+):([^\W\d][\w.]*)")
_SHORT_NAMES = ("torchpmc", "torch.distributions", "pyro.distributions")
_LIBRARIES = ("torch", "pyro", "numpy", "scipy")
_PATH_ARGUMENTS = {"TensorBoardLogger": "dir", "Checkpoint": "path"}


class Builder(ExitStack):
    """Builds objects for a config in `folder`. Leaving it undoes its changes to imports."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self._modules: dict[Path, ModuleType] = {}

    def path(self, text: Any, where: str) -> Path:
        if not isinstance(text, str):
            raise PMCError(f"{where} must be a file's path, not {text!r:.60}.")
        # Windows users write backslashes.
        return self.folder / Path(text.replace("\\", "/")).expanduser()

    def build(self, value: Any, where: str) -> Any:
        """`value` with its references looked up and its `class_path` entries called."""
        if isinstance(value, list):
            return [self.build(item, joined(where, i)) for i, item in enumerate(value)]
        if isinstance(value, dict):
            if any(nearest(key, ["class_path", "init_args"]).startswith("Did") for key in value):
                return self._call(value, where)
            return {key: self.build(item, joined(where, key)) for key, item in value.items()}
        if isinstance(value, str) and re.fullmatch(r"[-+]?\d+([.,]\d+)*,\d+([eE][-+]?\d+)?", value):
            raise PMCError(
                f"{where} is {value!r}. Write a number with a decimal point and no comma."
            )
        if isinstance(value, str) and _REFERENCE.fullmatch(value) and not value.startswith("cuda:"):
            return self.find(value, where)
        return value

    def function(self, value: Any, where: str) -> Callable[..., Any]:
        found = self.find(value, where) if isinstance(value, str) else self.build(value, where)
        if not callable(found):
            raise PMCError(
                f"{where} must name a function, as in model.py:model, not {value!r:.60}."
            )
        return found

    def find(self, name: str, where: str) -> Any:
        """`file.py:name`, `module:name`, `module.name`, or the bare name of a known class."""
        source, _, attributes = name.rpartition(":" if ":" in name else ".")
        if not source:
            known: list[str] = []
            for module in map(importlib.import_module, _SHORT_NAMES):
                if name in module.__all__:
                    return getattr(module, name)
                known += module.__all__
            raise PMCError(
                f"{where}: {name!r} is not known. {nearest(name, known)} Name your own code as"
                " file.py:name."
            )
        if attributes == "py":
            raise PMCError(f"{where}: say what to take from {name}, as in {name}:model.")
        found = self._load(source, where) if source.endswith(".py") else self._import(source, where)
        for attribute in attributes.split("."):
            if not hasattr(found, attribute):
                public = [each for each in dir(found) if not each.startswith("_")]
                raise PMCError(
                    f"{where}: {source} has no {attribute!r}. {nearest(attribute, public)}"
                )
            found = getattr(found, attribute)
        return found

    def _call(self, entry: dict[str, Any], where: str) -> Any:
        require(["class_path"], section(entry, where, ("class_path", "init_args")), where)
        function = self.function(entry["class_path"], joined(where, "class_path"))
        named, takes_any = parameters(function)
        inside = joined(where, "init_args")
        given = section(entry.get("init_args"), inside, None if takes_any else named)
        require([name for name, default in named.items() if default is REQUIRED], given, inside)
        is_law = isinstance(function, type) and issubclass(function, Distribution)
        arguments = {}
        for key, value in given.items():
            value = self.build(value, joined(inside, key))
            if key == _PATH_ARGUMENTS.get(getattr(function, "__name__", "")):
                value = self.path(value, joined(inside, key))
            elif is_law and (isinstance(value, float) or _starts_with_number(value)):
                value = tensor(value, joined(inside, key))
            arguments[key] = value
        try:
            built = function(**arguments)
        except Exception as error:
            if not str(getattr(function, "__module__", "")).startswith(_LIBRARIES):
                raise
            raise PMCError(f"{where}: {str(error).splitlines()[0]}") from error
        return self.enter_context(built) if isinstance(built, Executor) else built

    def _import(self, name: str, where: str) -> ModuleType:
        self._search_in(self.folder)
        try:
            return importlib.import_module(name)
        except (ModuleNotFoundError, TypeError) as error:
            missing = getattr(error, "name", None) or name
            if not f"{name}.".startswith(f"{missing}."):
                raise
            raise PMCError(f"{where}: there is no module {name!r}. Check its name.") from error

    def _load(self, text: str, where: str) -> ModuleType:
        path = self.path(text, where).resolve()
        if not path.is_file():
            raise PMCError(f"{where}: there is no file {path}. Paths are relative to the config.")
        if path not in self._modules:
            self._search_in(path.parent)
            # Under its own name where that is free, so that process pools can import it too.
            taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
            name = f"_torchpmc_user_{len(self._modules)}" if taken else path.stem
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None and spec.loader is not None
            self._modules[path] = sys.modules[name] = importlib.util.module_from_spec(spec)
            self.callback(sys.modules.pop, name, None)
            spec.loader.exec_module(self._modules[path])
        return self._modules[path]

    def _search_in(self, folder: Path) -> None:
        if (entry := str(folder.resolve())) not in sys.path:
            sys.path.append(entry)
            self.callback(sys.path.remove, entry)


def tensor(value: Any, where: str) -> torch.Tensor:
    """A number or nested lists of them, in float64 so that no digit is lost."""
    try:
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise PMCError(
            f"{where} must hold only numbers, in rows of equal length, not {value!r:.80}."
        ) from error


def _starts_with_number(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return isinstance(value[0], (int, float, str)) or _starts_with_number(value[0])

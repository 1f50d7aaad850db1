"""Tensors as xarray datasets, with a model's plates and labels as dimensions and coordinates."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core.errors import warn
from ..targets.description import Annotations
from .entries import axes_of

SAMPLE_DIMS = ("chain", "draw")


class Axis(NamedTuple):
    """A dimension's name and its coordinates."""

    name: str
    ticks: np.ndarray


class Naming:
    """The names of sites and axes in xarray, where no two may clash and none may hold a slash."""

    def __init__(self, shapes: Mapping[str, Sequence[int]], annotations: Annotations) -> None:
        self._annotations = annotations
        self._sizes: dict[str, int] = {}
        self._plates: dict[str, str] = {}
        self._taken = {f"{k}_dim_{at}" for k, shape in shapes.items() for at in range(len(shape))}
        self._taken.update(SAMPLE_DIMS)
        self.sites: dict[str, str] = {}
        for name in shapes:
            unfit = "/" in name or name in self._taken
            self.sites[name] = self.fresh(name, shapes if unfit else ())
            if self.sites[name] != name:
                warn(
                    f"ArviZ cannot hold a parameter named {name!r}, so it is called"
                    f" {self.sites[name]!r} there."
                )

    def fresh(self, name: str, avoid: Container[str] = ()) -> str:
        """A name like `name` that nothing has yet."""
        name = name.replace("/", "_")
        while name in self._taken or name in avoid:
            name += "_"
        self._taken.add(name)
        return name

    def axes(self, site: str, shape: Sequence[int]) -> list[Axis]:
        """The axes of a site. A plate's name is used wherever it means one and the same axis."""
        found: list[Axis] = []
        for at, (plate, labels) in enumerate(axes_of(site, shape, self._annotations)):
            name = f"{self.sites[site]}_dim_{at}"
            if plate and self._sizes.setdefault(plate, shape[at]) == shape[at]:
                if plate not in self._plates:
                    self._plates[plate] = self.fresh(plate)
                if self._plates[plate] not in [axis.name for axis in found]:
                    name = self._plates[plate]
            found.append(Axis(name, np.array(labels) if labels else np.arange(shape[at])))
        return found


def dataset(variables: Mapping[str, tuple[Tensor, list[Axis]]], attrs: dict[str, Any]) -> Any:
    """Tensors whose last dimensions are the given axes, after any for chain and draw."""
    import xarray

    data = {}
    coords: dict[str, np.ndarray] = {}
    for name, (tensor, axes) in variables.items():
        array = tensor.cpu().numpy()
        leading = zip(SAMPLE_DIMS, array.shape[: array.ndim - len(axes)], strict=False)
        axes = [*(Axis(dim, np.arange(size)) for dim, size in leading), *axes]
        array = array.astype(np.int8) if array.dtype == bool else array  # quantiles need numbers
        data[name] = [axis.name for axis in axes], array
        coords |= dict(axes)
    return xarray.Dataset(data, coords, attrs)

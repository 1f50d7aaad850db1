"""Names for the axes of a model's sites, and the labels of the axes that group codes index.

The model is watched for tensors that it indexes by the codes. A site's axis gets their labels if
each of its slices affects just the same slice of such a tensor, which gradients show whatever
arithmetic lies between, or if it shares a plate with an axis that has them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..enumeration.sequential import last_option
from ..joint import Joint
from ..scoring.families import full_shape
from ..scoring.sites import site_value
from ..tracing.arguments import Labels
from ..tracing.program import Kind, Site, Sites

Dims = dict[str, tuple[str | None, ...]]

# Their results hold the same codes as their first argument.
_REARRANGING = {
    *("long", "int", "float", "double", "to", "type", "as_tensor", "clone", "detach", "contiguous"),
    *("__getitem__", "index_select", "gather", "masked_select", "unbind", "split", "unique"),
    *("view", "reshape", "flatten", "squeeze", "unsqueeze", "expand", "expand_as", "repeat"),
}


class Axis(NamedTuple):
    """One dimension of a tensor."""

    tensor: Tensor
    dim: int


class Index(NamedTuple):
    """What an argument's codes index: so many groups, along these (site, axis, plate)."""

    size: int
    axes: list[tuple[str, int, str | None]]


@contextmanager
def _watched(
    joint: Joint, names: Collection[str], keeping: Collection[str] = _REARRANGING
) -> Iterator[tuple[Sites, dict[str, list[Axis]]]]:
    """The sites of one run, with gradients, and the axes that each named argument indexes."""
    watcher = _Indexing({name: joint.program.arguments.find(name) for name in names}, keeping)
    with torch.inference_mode(False), torch.enable_grad(), joint.program.conditions():
        point = joint.example.clone().requires_grad_(bool(names) and joint.differentiable)
        with watcher:
            sites = joint.run(point.clone(), last_option)[0]
        yield sites, watcher.indexed


def indexed_by(joint: Joint, names: Collection[str]) -> dict[str, Index]:
    """For those of the arguments `names` that are indices, also after a shift as in `a[g - 1]`."""
    found = {}
    with _watched(joint, names, {*_REARRANGING, "sub", "__sub__"}) as (sites, indexed):
        for name, looked_up in indexed.items():
            if looked_up:
                size = min(axis.tensor.shape[axis.dim] for axis in looked_up)
                aligned = _aligned_axes(sites, looked_up, size)
                found[name] = Index(size, [(s, dim, _plates(sites[s])[dim]) for s, dim in aligned])
    return found


def axes(joint: Joint) -> tuple[Dims, Labels]:
    """The axes' names by site, and their labels by name."""
    arguments = joint.program.arguments
    with _watched(joint, arguments.labels) as (sites, indexed):
        dims = {name: _plates(site) for name, site in sites.items()}
        taken = {name for names in dims.values() for name in names}
        labels: Labels = {}
        disputed = set()
        for argument, texts in arguments.labels.items():
            found = _aligned_axes(sites, indexed[argument], len(texts))
            plates = [dims[site][dim] for site, dim in found if dims[site][dim]]
            own = argument if argument not in taken else f"{argument}_labels"
            for site, dim in found:
                name = dims[site][dim] or next(iter(plates), own)
                if dims[site][dim] or name not in dims[site]:
                    dims[site][dim] = name
                    if labels.setdefault(name, texts) != texts:
                        disputed.add(name)
    return (
        {name: tuple(names) for name, names in dims.items() if any(names)},
        {name: texts for name, texts in labels.items() if name not in disputed},
    )


def _plates(site: Site) -> list[Any]:
    value = site_value(site)
    if site.kind is Kind.DETERMINISTIC and site.fn.event_shape:
        # pyro.deterministic makes its whole value one event, whichever plates it is in.
        shape, batch_dim = value.shape, value.dim()
    else:
        batch = value.shape if site.kind is Kind.DETERMINISTIC else full_shape(site.fn, value)
        shape, batch_dim = batch + site.fn.event_shape, len(batch)
    names: list[Any] = [None] * len(shape)
    for plate in site.plates:
        if plate.dim and -plate.dim <= batch_dim and shape[batch_dim + plate.dim] == plate.size:
            names[batch_dim + plate.dim] = plate.name
    return names


def _aligned_axes(sites: Sites, indexed: list[Axis], size: int) -> list[tuple[str, int]]:
    """The sites' axes that lead to an indexed axis, or follow from one that does."""
    candidates = {
        (name, dim): Axis(site.value, dim)
        for name, site in sites.items()
        if site.kind in (Kind.CONTINUOUS, Kind.DETERMINISTIC) and isinstance(site.value, Tensor)
        for dim, length in enumerate(site.value.shape)
        if length == size
    }
    found: dict[tuple[str, int], Axis] = {}
    for axis in indexed:
        if axis.tensor.shape[axis.dim] == size:
            found |= {key: each for key, each in candidates.items() if _follows(axis, each)}
    for key, axis in candidates.items():
        derived = sites[key[0]].kind is Kind.DETERMINISTIC and key not in found
        if derived and any(_follows(axis, source) for source in found.values()):
            found[key] = axis
    return list(found)


def _follows(result: Axis, source: Axis) -> bool:
    """Whether slice k of `result` depends on slice k of `source`, and on no other, for every k."""
    if result.tensor is source.tensor:
        return result.dim == source.dim
    if not (result.tensor.requires_grad and source.tensor.requires_grad):
        return False
    slices = result.tensor.movedim(result.dim, -1)
    positions = torch.arange(slices.shape[-1])
    weights = 1 + torch.rand(slices.shape)
    reached = torch.zeros_like(positions, dtype=torch.bool)
    for bit in range(max(1, (len(positions) - 1).bit_length())):
        for chosen in ((positions >> bit) % 2 == side for side in (0, 1)):
            grad = None
            with suppress(RuntimeError):  # an operation with no derivative
                (grad,) = torch.autograd.grad(slices, source.tensor, weights * chosen, True)
            if grad is None:
                return False
            touched = (grad.movedim(source.dim, 0).reshape(len(positions), -1).abs() > 0).any(1)
            if (touched & ~chosen).any():
                return False
            reached |= touched
    return bool(reached.any())


class _Indexing(TorchFunctionMode):
    """Notes the axes that are indexed by each argument's codes."""

    def __init__(self, codes: dict[str, list[Any]], keeping: Collection[str]) -> None:
        super().__init__()
        self._keeping = keeping
        self.indexed: dict[str, list[Axis]] = {name: [] for name in codes}
        # Holding a tensor keeps its id unique.
        self._codes = {id(each): (name, each) for name, found in codes.items() for each in found}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        result = func(*args, **kwargs)
        if name in self._keeping and args and id(args[0]) in self._codes:
            for part in result if isinstance(result, tuple) else (result,):
                self._codes[id(part)] = self._codes[id(args[0])][0], part
        for tensor, dim, index in _lookups(name, args, kwargs):
            if id(index) in self._codes:
                known, dim = self.indexed[self._codes[id(index)][0]], dim % tensor.dim()
                if not any(axis.tensor is tensor and axis.dim == dim for axis in known):
                    known.append(Axis(tensor, dim))
        return result


def _lookups(name: str, args: Any, kwargs: dict[str, Any]) -> Iterator[tuple[Tensor, int, Any]]:
    """The (tensor, dimension, index) of each look-up that a call makes."""
    if name in ("index_select", "gather"):
        named = dict(zip(("input", "dim", "index"), args, strict=False)) | kwargs
        yield named["input"], named["dim"], named["index"]
    elif name == "embedding" and len(args) > 1:
        yield args[1], 0, args[0]
    elif name == "__getitem__":
        entries = args[1] if isinstance(args[1], tuple) else (args[1],)
        spans = [
            entry.dim() if getattr(entry, "dtype", None) is torch.bool else entry is not None
            for entry in entries
        ]
        dim = 0
        for position, entry in enumerate(entries):
            yield args[0], dim, entry
            dim = (
                args[0].dim() - sum(spans[position + 1 :])
                if entry is ...
                else dim + spans[position]
            )

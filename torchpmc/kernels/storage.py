"""A mixture as tensors and JSON, for result files and checkpoints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .hamiltonian import Hamiltonian
from .kernel import Independent, Kernel, LawKernel, RandomWalk
from .laws import Ellipse, EllipticalLaw
from .mixture import KernelMixture

_KINDS: dict[str, type[LawKernel]] = {"independent": Independent, "random_walk": RandomWalk}


class StoredKernel(Kernel):
    """The tensors of a kernel that cannot be rebuilt without its code."""

    def __init__(self, description: str, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.description, self.keys = description, list(tensors)
        for position, tensor in enumerate(tensors.values()):
            self.register_buffer(f"part{position}", tensor)

    def extra_repr(self) -> str:
        return self.description


def pack(mixture: KernelMixture) -> tuple[dict[str, Tensor], list[dict[str, Any]]]:
    """Tensors `alpha` and `<position>.<key>`, and one JSON record for each kernel."""
    tensors, records = {"alpha": mixture.alpha}, []
    for position, (name, kernel) in enumerate(mixture.named_kernels().items()):
        record = {"name": name, "kind": "other"}
        if isinstance(kernel, LawKernel) and isinstance(kernel.law, EllipticalLaw):
            record["kind"] = "random_walk" if isinstance(kernel, RandomWalk) else "independent"
            own = dict(kernel.law.named_buffers())
        elif isinstance(kernel, Hamiltonian):
            record["kind"], own = "hamiltonian", kernel.state_dict()
        elif isinstance(kernel, StoredKernel):
            record["description"] = kernel.description
            own = dict(zip(kernel.keys, kernel.state_dict().values(), strict=True))
        else:
            family = f"({kernel.law.extra_repr()})" if isinstance(kernel, LawKernel) else ""
            record["description"] = type(kernel).__name__ + family
            own = kernel.state_dict()
        tensors |= {f"{position}.{key}": tensor for key, tensor in own.items()}
        records.append(record | {"keys": list(own)})
    return tensors, records


def unpack(
    tensors: Mapping[str, Tensor],
    records: list[dict[str, Any]],
    live: KernelMixture | None = None,
) -> KernelMixture:
    """Undo `pack`. Kernels that need code are taken from `live`, or become placeholders."""
    kernels: dict[str, Kernel] = {}
    for position, record in enumerate(records):
        name = record["name"]
        own = {key: tensors[f"{position}.{key}"] for key in record["keys"]}
        if record["kind"] in _KINDS:
            kernels[name] = _KINDS[record["kind"]](Ellipse(**own))
        elif record["kind"] == "hamiltonian":
            kernels[name] = Hamiltonian(int(own["num_steps"]), float(own["step_size"]))
        elif live is not None and name in live.names:
            kernels[name] = live[name]
        else:
            kernels[name] = StoredKernel(record["description"], own)
    mixture = KernelMixture(kernels, tensors["alpha"]).to(tensors["alpha"])
    mixture.alpha = tensors["alpha"]  # normalising again could change the last bit
    return mixture

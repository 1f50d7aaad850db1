"""Random numbers that follow the run's seed and leave the global generators alone.

`torch.distributions` can only draw from torch's global generator, so each piece of work borrows
it under a seed derived from the run's seed and the piece's own key. No generator state is carried
between iterations, which is why a checkpoint needs none.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.random import SFC64, Generator, SeedSequence
from torch import Tensor


def fresh_seed() -> int:
    """A seed from the operating system."""
    return secrets.randbits(31)


@contextmanager
def seeded(seed: int | None, *key: int, device: torch.device | None = None) -> Iterator[None]:
    """Run a block on the stream `(seed, *key)` and put the generators back afterwards."""
    entropy = SeedSequence(fresh_seed() if seed is None else seed, spawn_key=key)
    derived = int(entropy.generate_state(1, np.uint64)[0])
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        torch.cuda.init()
        index = torch.cuda.current_device() if device.index is None else device.index
        generators.append(torch.cuda.default_generators[index])
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(derived)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def host_generator() -> Generator:
    """A NumPy generator seeded from torch's current CPU stream."""
    return Generator(SFC64(torch.randint(2**62, (2,), device="cpu").tolist()))


def standard_normal(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Standard normals with the device and dtype of `like`."""
    if like.device.type == "cpu" and like.dtype == torch.float64:
        # Three times as fast as torch's float64 normals, with the full tail.
        return torch.from_numpy(host_generator().standard_normal(shape))
    return torch.randn(shape, dtype=like.dtype, device=like.device)

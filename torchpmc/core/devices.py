"""Choosing the device that a run uses."""

from __future__ import annotations

import os

import torch

from .errors import PMCError


def available_device(name: str | torch.device) -> torch.device:
    """The device that `name` stands for in this process. A bare "cuda" is this rank's own GPU."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise PMCError(f'device {name!r} is not a device. Use "cpu" or "cuda".') from error
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise PMCError(f'device {str(device)!r} is not supported. Use "cpu" or "cuda".')
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    index = _own_gpu(count) if device.index is None else device.index
    if index >= count:
        raise PMCError(
            f"device {str(device)!r} is not available: torch sees {count} CUDA devices here."
            ' Use device="cpu", or install a CUDA build of torch on a machine with a GPU.'
        )
    return torch.device("cuda", index)


def _own_gpu(count: int) -> int:
    if count <= 1:  # a scheduler that gives each task one GPU calls it 0, whatever the rank
        return 0
    rank = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
    if rank >= count:
        raise PMCError(
            f"This process has LOCAL_RANK={rank}, but torch sees only {count} CUDA devices."
            f" Start at most {count} processes on this machine (torchrun --nproc-per-node {count})."
        )
    return rank

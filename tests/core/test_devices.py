"""The choice of a GPU, and what ranks send from where, with torch's answers mocked."""

import pytest
import torch
import torch.distributed as dist

from torchpmc import PMCError, Target
from torchpmc.core.devices import available_device
from torchpmc.core.ranks import Ranks

CPU, GPU = torch.device("cpu"), torch.device("cuda", 1)


@pytest.fixture
def gpus(monkeypatch):
    def pretend(count, local_rank):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
        monkeypatch.setenv("LOCAL_RANK", str(local_rank))

    return pretend


@pytest.fixture
def group(monkeypatch):
    """This process as the second of two ranks."""

    def pretend(backends):
        monkeypatch.setattr(dist, "is_initialized", lambda: True)
        monkeypatch.setattr(dist, "get_rank", lambda: 1)
        monkeypatch.setattr(dist, "get_world_size", lambda: 2)
        monkeypatch.setattr(dist, "get_backend_config", lambda: backends)

    return pretend


def test_each_rank_takes_its_own_gpu(gpus):
    gpus(4, local_rank=3)
    assert (available_device("cuda").index, available_device("cuda:1").index) == (3, 1)
    gpus(1, local_rank=3)
    assert available_device("cuda").index == 0
    gpus(2, local_rank=3)
    with pytest.raises(PMCError, match="at most 2 processes"):
        available_device("cuda")
    gpus(0, local_rank=0)
    with pytest.raises(PMCError, match="sees 0 CUDA devices"):
        available_device("cuda")


def test_only_a_sharded_run_sets_the_current_gpu(group, monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    Ranks.join(GPU)
    group("cpu:gloo,cuda:nccl")
    Ranks.join(CPU)
    assert not chosen
    Ranks.join(GPU)
    assert chosen == [GPU]


@pytest.mark.parametrize(
    ("backends", "carriers"),
    [
        ("cpu:gloo,cuda:nccl", [CPU, GPU]),
        ("cuda:nccl", [GPU, GPU]),
        ("cpu:gloo,cuda:gloo", [CPU] * 2),
    ],
)
def test_data_travel_from_a_device_that_the_group_serves(
    backends, carriers, gpus, group, monkeypatch
):
    gpus(2, local_rank=1)
    group(backends)
    used = []
    monkeypatch.setattr(dist, "broadcast_object_list", lambda *arguments: used.append(arguments[3]))
    for device in (CPU, GPU):
        Ranks(1, 2, device).from_main(list)
    assert used == carriers


def test_ranks_resample_by_the_first_ones_indices(group, monkeypatch):
    group("cpu:gloo")
    splits = []
    monkeypatch.setattr(dist, "broadcast", lambda sent, _: sent.copy_(torch.tensor([2, 2, 3, 3])))
    monkeypatch.setattr(dist, "all_to_all_single", lambda *arguments: splits.append(arguments[2:]))
    Ranks(1, 2).fetch(torch.zeros(2, 1), 4, torch.tensor([0, 0, 0, 1]))
    assert splits == [([0, 2], [2, 2])]


def test_chunks_are_larger_off_the_cpu_and_can_be_raised():
    target = Target(torch.sum, 1)
    assert (
        target.bind("meta", torch.float32).chunk_size > target.bind(CPU, torch.float32).chunk_size
    )
    assert target.bind(CPU, torch.float32, 10**6).chunk_size == 10**6

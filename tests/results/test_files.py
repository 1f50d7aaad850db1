import errno
import json
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from made import iteration, made, normals
from torch.distributions import Normal

import torchpmc as pmc
from torchpmc.core import limits
from torchpmc.core.files import atomic_path, read_tensors, write_tensors
from torchpmc.targets.description import Annotations

FIXTURE = Path(__file__).parent / "version1.safetensors"


def awkward():
    x = normals(20, 3)
    values = {"z": x, "view": x.T[1], "α/β.c": x.float(), "k": x.long(), "particles": x > 0}
    logs = normals(20).index_fill(0, torch.tensor([3]), -math.inf)
    kernels = {"walk": pmc.RandomWalk(Normal(0.0, 1.0)), "own": pmc.Conditional(lambda x: x)}
    return made(
        values | {"empty": x[:, :0]},
        logs,
        particles=x,
        proposal=pmc.KernelMixture(kernels, [0.3, 0.7]),
        history=(iteration(0), iteration(1, "xyz")),
        reasons=("Too few.",),
        notes=("Repaired.",),
        improper_priors=("z",),
        seed=2**70,
        method="hamiltonian",
        num_chains=4,
        search_resolution=1e-6,
        annotations=Annotations(
            {"view": (0.0, 6.0)},
            {"z": ("town",), "k": (None,)},
            {"town": ("A", "B", "Ü")},
            {"y": "1"},
        ),
    )


def test_everything_comes_back_and_saves_to_the_same_bytes(tmp_path):
    result = awkward()
    result.save(tmp_path / "new" / "result.safetensors")
    loaded = pmc.Result.load(tmp_path / "new")
    assert list(loaded.values) == list(result.values)
    torch.testing.assert_close(loaded.values, result.values, rtol=0, atol=0)
    assert torch.equal(loaded.log_weights, result.log_weights)
    assert (loaded.history, loaded.pareto_k) == (result.history, math.inf)
    assert loaded.to_dict() == result.to_dict()
    assert (loaded.method, loaded.num_chains, loaded.search_resolution) == ("hamiltonian", 4, 1e-6)
    assert loaded.annotations == result.annotations
    assert loaded.proposal.names == result.proposal.names
    assert torch.equal(loaded.proposal.alpha, result.proposal.alpha)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "new/result.safetensors").read_bytes()


def test_the_version_1_fixture():
    """A run on the unnormalised N((1, 1), I), whose log Z is log 2π."""
    result = pmc.Result.load(FIXTURE)
    assert (result.seed, result.stop_reason, result.target) == (7, "max_iterations", None)
    assert list(result.values) == ["mu", "beta"]
    assert result.particles.shape == (200, 2)
    assert [each.kernel_names for each in result.history] == [("near", "wide")] * 3
    assert result.ess == pytest.approx(1 / result.log_weights.exp().square().sum())
    assert abs(result.log_evidence - math.log(2 * math.pi)) < 3 * result.log_evidence_se
    row = result.summary().table["mu"]
    assert abs(row.mean - 1) < 3 * row.se
    point = torch.ones(1, 2, dtype=torch.float64)
    density = result.proposal.alpha @ torch.tensor([1, math.exp(-1 / 9) / 9]).double()
    assert float(result.proposal.log_prob(point).exp()) == pytest.approx(density / (2 * math.pi))
    with safetensors.safe_open(FIXTURE, "np") as file:
        header = json.loads(file.metadata()["torchpmc"])
    assert (header["kind"], header["version"]) == ("result", 1)


def test_a_file_of_the_first_release_opens_whole():
    """A Beta(2, 3) coin with 7 heads of 10, whose posterior is Beta(9, 6)."""
    result = pmc.Result.load(FIXTURE.parent.parent / "released" / "result.safetensors")
    assert (result.seed, result.log_evidence, len(result.particles)) == (
        1,
        -2.5258559366380644,
        700,
    )
    assert (result.method, result.num_chains, result.search_resolution) == ("mixture", 0, None)
    assert result.annotations == Annotations() and result.history and result.reliable
    row = result.summary().table["p"]
    assert abs(row.mean - 0.6) < 3 * row.se


@given(st.floats(0, 1, exclude_max=True))
def test_a_cut_off_file(tmp_path_factory, share):
    content, path = FIXTURE.read_bytes(), tmp_path_factory.getbasetemp() / "cut"
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(pmc.PMCError, match="cut off"):
        pmc.Result.load(path)


def test_no_flipped_bit_changes_a_result_silently(tmp_path):
    content, path = FIXTURE.read_bytes(), tmp_path / "flipped"
    for place in range(0, len(content), 23):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        with pytest.raises(pmc.PMCError):
            pmc.Result.load(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "Cannot read"),
        (lambda path: path.write_text("a,b\n1,2\n3,4\n"), "not a torchpmc result"),
        (lambda path: path.write_bytes(pickle.dumps({"a": 1})), "not a torchpmc result"),
        (lambda path: torch.save({}, path), "not a torchpmc result"),
        (lambda path: safetensors.torch.save_file({"w": torch.ones(1)}, path), "not a torchpmc"),
        (lambda path: write_tensors(path, "checkpoint", 1, {}, {}), "checkpoint, not a result"),
        (lambda path: write_tensors(path, "result", 3, {}, {}), "version 3.*Upgrade"),
        (lambda path: write_tensors(path, "result", 1, {}, {}), "not hold a whole result"),
    ],
)
def test_other_files(tmp_path, write, message):
    write(tmp_path / "file")
    with pytest.raises(pmc.PMCError, match=message):
        pmc.Result.load(tmp_path / "file")


def test_scalars_and_non_finite_metadata(tmp_path):
    write_tensors(tmp_path / "f", "thing", 1, {"s": torch.tensor(2)}, {"a": [-math.inf, math.nan]})
    tensors, meta = read_tensors(tmp_path / "f", "thing", 1)
    assert tensors["s"].shape == ()
    assert repr(meta) == "{'a': [-inf, nan]}"


def test_a_full_disk_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(pmc.PMCError, match="No space"), atomic_path(path) as temporary:
        temporary.write_text("ha")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_only_dead_writers_files_are_removed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    (tmp_path / f".file.{dead.pid}-0123abcd.tmp").touch()
    (alive := tmp_path / f".file.{os.getpid()}-0123abcd.tmp").touch()
    awkward().save(tmp_path / "file")
    assert set(tmp_path.iterdir()) == {alive, tmp_path / "file"}


def test_links_and_modes_survive(tmp_path):
    (real := tmp_path / "real").touch(mode=0o600)
    (link := tmp_path / "link").symlink_to(real)
    awkward().save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert pmc.Result.load(real).notes == ("Repaired.",)


def test_places_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "below", tmp_path / ("x" * 300), None):
        with pytest.raises(pmc.PMCError, match=r"Cannot write|must be a string"):
            awkward().save(path)


@pytest.mark.parametrize(
    ("membership", "folder", "names", "stat"),
    [
        ("0::/job/step", "job", ("max", "current"), "inactive_file"),
        (
            "4:memory:/job/step",
            "memory/job",
            ("limit_in_bytes", "usage_in_bytes"),
            "total_inactive_file",
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, membership, folder, names, stat):
    (group := tmp_path / folder).mkdir(parents=True)
    (group / f"memory.{names[0]}").write_text("100000000\n")
    (group / f"memory.{names[1]}").write_text("70000000\n")
    (group / "memory.stat").write_text(f"{stat} 20000000\n")
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{membership}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    limits.require_memory(50_000_000, "cpu", "This", "Ask for less.")
    with pytest.raises(pmc.PMCError, match=r"This needs about 60 MB.*only 50 MB.*Ask for less"):
        limits.require_memory(60_000_000, "cpu", "This", "Ask for less.")

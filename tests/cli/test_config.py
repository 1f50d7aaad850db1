import math
from pathlib import Path

import pytest
from scipy.special import i0

import torchpmc as pmc
from torchpmc.cli.config import parse, read_config

TEXT = "# Größe\ntrainer:\n  num_particles: 1e4\n  floor: 1e-3\nnames: ['a', 'b']\nshift: -2\n"
PARSED = {"trainer": {"num_particles": 1e4, "floor": 1e-3}, "names": ["a", "b"], "shift": -2}


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("  ", "\t").encode(),
        TEXT.replace(" ", "\xa0").replace("'", "’").replace("-2", "−2").encode(),
        TEXT.replace("1e4", '"1e4"').encode(),
    ],
)
def test_a_config_as_people_save_it(content, tmp_path):
    (tmp_path / "c.yaml").write_bytes(content)
    assert read_config(tmp_path / "c.yaml") == PARSED


def test_numbers_mean_what_they_look_like():
    assert parse("[010, 1:30, 50_000, 1.5E+2, .5, no]", "") == [10, "1:30", 50_000, 150, 0.5, False]
    assert parse("no: [1,2,3]", "") == {"no": [1, 2, 3]}


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\nseed: 2", "line 2.*'seed' is repeated"),
        (b"y: [1,5, 2,5]", "1,5 may be one number or two"),
        (b"a: " + b"[" * 5000, "deeper than 32"),
        (b"a: &a [*a]", "deeper than 32"),
        (BOMB.encode(), "over 200,000 values"),
        (b"#" * 300_000, "over 0.256 MB"),
        (b"a: !!python/object/apply:os.getcwd []", "constructor"),
        ("name: Größe".encode("cp1252"), "UTF-8"),
        (b"- 1", "key: value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_configs_are_refused(content, message, tmp_path):
    (tmp_path / "c.yaml").write_bytes(content)
    with pytest.raises(pmc.PMCError, match=message):
        read_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("--trainer.num_partciles 5", "'trainer.num_partciles'. Did you mean 'num_particles'?"),
        ("--num_particles 5", "Did you mean 'trainer.num_particles'?"),
        ("--tariner.x 5", "Did you mean 'trainer'?"),
        ("--target.modle x", "Did you mean 'model'?"),
        ("--target.args.count 1", "Did you mean 'counts'?"),
        ("--initial.init_args.locs 1", "Did you mean 'loc'?"),
        ("--initial.init_arg.loc 1", "Did you mean 'init_args'?"),
        ("--initial.class_path Nromal", "Did you mean 'Normal'?"),
        ("--initial.init_args.df -1.0", "initial: "),
        ("--target.model paper.py:contingency", "Did you mean 'contingency_table'?"),
        ("--target.model absent.py:model", "there is no file"),
        ("--target.model absent.module:model", "there is no module"),
        ("--target.args.counts [[1],[2,3]]", "rows of equal length"),
        ("--trainer.num_particles 10,000", "no comma"),
        ("--trainer.num_particles 1e13", "memory"),
        ("--trainer.dtype half", "float32"),
        ("--trainer.adaptation MixtureEM", "adaptation must be"),
        ("--weights [1,2]", "weights must be 10"),
        ("--sample.ess 5", "'sample' does not apply"),
        ("--seed.x 5", "does not fit"),
        ("stray", "Write an override as"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(override, message, cli):
    assert message in cli(f"run configs/contingency_table.yaml --out run {override}", 2)
    assert not Path("run").exists()


CODE = """
import numpy as np
import torchpmc

def exponentials(x, rate):
    return -(rate * x).sum(1)

def pointwise(point, centre):
    return -0.5 * np.sum((point - centre) ** 2)

def widened(u):
    return 4 * u - 1

def turning(x):
    return (3 * x[:, 0].cos()).double()

target = torchpmc.Target(lambda x: -x.abs().sum(1), 1)
"""


@pytest.mark.parametrize(
    ("target", "exact"),
    [
        ("own.py:target", math.log(2)),
        (
            "{log_prob: own.py:exponentials, dim: 2, support: positive, args: {rate: [2, 3]}}",
            -math.log(6),
        ),
        (
            "{log_likelihood: own.py:pointwise, blackbox: true, args: {centre: [1]},"
            " prior: {class_path: Normal, init_args: {loc: 0.0, scale: 1.0}}}",
            -0.25 - math.log(2) / 2,
        ),
        (
            "{log_likelihood: own.py:pointwise, blackbox: true, args: {centre: [1]},"
            " prior: {class_path: scipy.stats.norm, init_args: {loc: 0, scale: 1}}}",
            -0.25 - math.log(2) / 2,
        ),
        (
            "{log_likelihood: own.py:pointwise, args: {centre: [1]}, unit_cube: own.py:widened,"
            " dim: 1, names: [a]}",
            math.log(math.sqrt(2 * math.pi) * math.erf(math.sqrt(2)) / 4),
        ),
        (
            "{log_prob: own.py:turning, dim: 1, names: [a], periodic: {a: [0, 6.283185307179586]}}",
            math.log(2 * math.pi * i0(3)),
        ),
        (
            "{log_likelihood: sine.py:log_likelihood, args: {y: [1]}, periodic: phase, prior:"
            " {amplitude: 0, noise: 1.0,"
            " phase: {class_path: Uniform, init_args: {low: 0.0, high: 1.0}}}}",
            -0.5 - math.log(2 * math.pi) / 2,
        ),
    ],
)
def test_every_kind_of_target(target, exact, cli):
    Path("configs/own.py").write_text(CODE)
    Path("configs/own.yaml").write_text(f"seed: 0\ntarget: {target}\nsample: {{ess: 2000}}")
    cli("run configs/own.yaml --out run")
    cli("run configs/own.yaml --out next --initial ../run")
    for result in map(pmc.Result.load, ("run", "next")):
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se

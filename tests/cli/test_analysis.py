"""From `torchpmc init` to a comparison, predictions and a netCDF file."""

import csv
import json
import math
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchpmc as pmc
from torchpmc.cli.main import main
from torchpmc.cli.wording import for_command_line
from torchpmc.data.keys import parameters

ROOT = Path(__file__).parents[2]
# Each group's mean has a normal posterior in closed form.
MODEL = """
import pyro
import pyro.distributions as dist

def model(g, n, t, y):
    with pyro.plate("groups", n):
        a = pyro.sample("a", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.deterministic("residual", y - a[g], event_dim=0)
        pyro.sample("y", dist.Normal(a[g] + t, 1.0), obs=y)

def centred(g, n, t, y):
    model(g, n, t - t.mean(), y)

def chosen(g, n, t, y):
    p = pyro.sample("p", dist.Beta(1.0, 1.0))
    with pyro.plate("rows", len(g)):
        pyro.sample("g", dist.Bernoulli(p), obs=g.double())

def counted(g, n, t, y):
    model(g, int(g.max()) + 1, t, y)
"""
TABLE = "g,t,y\nZug,13/01/2024,1\nBern,14/01/2024,-2\nZug,15/01/2024,4\nBern,15/01/2024,NA\n"
CONFIG = """
seed: 0
target:
  model: groups.py:model
  data: {file: d.csv, missing: drop}
  args: {g: {dtype: category}, n: {count: g}, t: {dtype: date}}
sample: {ess: 2000}
"""
POSTERIOR = {"Bern": (-3 / 1.25, 1 / 1.25), "Zug": (3 / 2.25, 1 / 2.25)}  # mean and variance


def write_project(folder):
    for name, text in {"groups.py": MODEL, "d.csv": TABLE, "c.yaml": CONFIG}.items():
        (folder / name).write_text(text)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    write_project(folder := tmp_path_factory.mktemp("finished"))
    assert main(["run", str(folder / "c.yaml"), "--out", str(folder / "run")]) == 0
    return folder


@pytest.fixture
def groups(finished, project):
    shutil.copytree(finished, project, dirs_exist_ok=True)


def rows(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_help_version_and_init_need_no_torch(tmp_path):
    code = f"""
import contextlib, sys
from torchpmc.data.keys import parameters
from torchpmc.cli.main import main
for words in (["--help"], ["run", "--help"], ["--version"], ["init", {str(tmp_path)!r}]):
    with contextlib.suppress(SystemExit):
        main(words)
sys.exit("torch" in sys.modules)
"""
    assert pmc.__version__ in subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT, text=True
    )


def test_the_example_takes_the_override_in_the_help(cli, capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    override = re.search(r"as in (--\S+ \S+)\.", " ".join(capsys.readouterr().out.split()))[1]
    command = cli("init example").splitlines()[-1].strip().removeprefix("torchpmc ")
    printed = cli(f"{command} {override} --strict")
    assert "level[Bern]" in printed and "Dropped 2 of 47 rows" in printed
    assert pmc.Result.load("example/run").ess >= 2e4
    assert "exists already" in cli("init example", 2)
    assert "no run" in cli("summary example", 2)


def test_the_tutorial_quotes_the_example():
    example = "".join(p.read_text() for p in (ROOT / "torchpmc/cli/example").glob("*.*"))
    quoted = re.findall(
        r"^```\w+ title=.*?\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S | re.M
    )
    lines = [line for block in quoted for line in block.splitlines() if line != "..."]
    assert len(lines) > 20 and [line for line in lines if line not in example] == []


@pytest.mark.parametrize("missing", ["drop", "mask"])
def test_labels_and_counts_reach_the_outputs(missing, groups, cli):
    cli(f"run c.yaml --out other --target.data.missing {missing}")
    summary = json.loads(Path("other/summary.json").read_text())
    for name, (mean, _) in POSTERIOR.items():
        row = summary["parameters"][f"a[{name}]"]
        assert abs(row["mean"] - mean) < 4 * row["se"]
    exact = -1.5 * math.log(2 * math.pi) - math.log(5 * 9) / 2 - (9 / 5 + 5 - 9 / 2.25) / 2
    assert abs(summary["log_evidence"] - exact) < 4 * summary["log_evidence_se"]
    assert "1 in 'y'" in cli("summary other") and "days since 2024-01-13" in cli("summary other")
    cli("export other draws.csv --draws 2")
    assert "a[Bern]" in rows("draws.csv")[0]


@pytest.mark.parametrize("outcome", ["", ",y"])
def test_predictions_use_the_run_s_codes_and_dates(outcome, groups, cli):
    Path("new.csv").write_text(f"t,G{outcome}\n01/02/2024,Zug{outcome[:1]}\n")
    cli("predict run new.csv --out out.csv")
    ((row),) = rows("out.csv")
    mean, sd = POSTERIOR["Zug"][0] + 19, math.sqrt(POSTERIOR["Zug"][1] + 1)
    assert abs(float(row["y mean"]) - mean) < 4 * sd / math.sqrt(1300)
    assert abs(float(row["y sd"]) - sd) < 4 * sd / math.sqrt(2600)
    assert row["G"] == "Zug" and "residual mean" not in row
    assert "warning" not in cli("predict run new.csv --out raw.csv --raw --draws 5")
    assert len(rows("raw.csv")) == 5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("g,t\nChur,2024-01-01\n", "row 2, column 'g' holds 'Chur'.*target.args.g.levels"),
        ("g,y\nZug,1\n", "need the column 't'"),
        ("g,t\nZug,2024-01-01\n,2024-01-01\n", "row 3, column 'g' is empty, but"),
        ("u\n1\n", "none of the run's columns"),
    ],
)
def test_a_table_that_cannot_be_predicted(table, message, groups, cli):
    Path("new.csv").write_text(table)
    assert re.search(message, cli("predict run new.csv", 2))


def test_a_category_is_predicted_by_its_labels(groups, cli):
    cli("run c.yaml --out other --target.model groups.py:chosen")
    Path("new.csv").write_text("t\n2024-01-13\n")
    cli("predict other new.csv --out out.csv")
    assert abs(float(rows("out.csv")[0]["g=Zug mean"]) - 3 / 5) < 4 * 0.5 / math.sqrt(1300)


def test_a_listed_group_without_data_is_predicted_from_its_prior(groups, cli):
    cli("run c.yaml --out other --target.args.g.levels [Zug,Bern,Chur]")
    Path("new.csv").write_text("g,t\nChur,2024-01-13\n")
    cli("predict other new.csv --out out.csv")
    assert abs(float(rows("out.csv")[0]["y sd"]) - 5**0.5) < 4 * 5**0.5 / math.sqrt(2600)


@pytest.mark.parametrize(("model", "mean"), [("centred", -2 / 1.25 + 6), ("counted", -2.4 + 7)])
def test_a_model_that_looks_at_the_whole_table(model, mean, groups, cli):
    cli(f"run c.yaml --out other --target.model groups.py:{model}")
    Path("new.csv").write_text("g,t\nBern,2024-01-20\nBern,2024-01-21\n")
    assert "warning" not in cli("predict other new.csv --out out.csv")
    assert abs(float(rows("out.csv")[0]["y mean"]) - mean) < 4 * 1.35 / math.sqrt(1300)


def test_a_new_group_is_drawn_on_request_and_other_columns_are_kept(groups, cli):
    Path("new.csv").write_text("id,g,t\n007,Chur,2024-01-13\n=1,Zug,2024-01-13\n")
    assert "--new-groups draw" in cli("predict run new.csv", 2)
    assert "population: Chur" in cli("predict run new.csv --new-groups draw --out out.csv")
    new, old = rows("out.csv")
    assert (new["id"], old["id"]) == ("007", "'=1")
    assert abs(float(new["y sd"]) - 5**0.5) < 4 * 5**0.5 / math.sqrt(8000)
    assert abs(float(old["y mean"]) - POSTERIOR["Zug"][0]) < 4 * 1.2 / math.sqrt(1300)


def test_the_prior_is_simulated_without_a_run(groups, cli):
    printed = cli("prior c.yaml --draws 2000 --out check --target.data.missing mask")
    _, count, _, sd, *_ = next(line for line in printed.splitlines() if line[0] == "a").split()
    assert count == "2" and abs(float(sd) - 2) < 4 * 2 / math.sqrt(8000)
    assert Path("check/prior.png").read_bytes().startswith(b"\x89PNG")
    assert "Only a Pyro model" in cli("prior configs/normal_mixture.yaml", 2)


def test_notes_on_the_data_print_once(groups, cli):
    assert cli("run c.yaml --out other --sample.ess 200").count("Dropped 1 of 4") == 1


def test_runs_without_evidence_are_compared_by_cross_validation(groups, cli):
    cli("run c.yaml --out other --sample.ess 200 --sample.evidence false --sample.compile false")
    assert "elpd" in cli("compare run other --loo").splitlines()[0]
    result = replace(pmc.Result.load("other"), log_evidence=math.nan, log_evidence_se=math.nan)
    result.save("other/result.safetensors")
    assert "log evidence not estimated" in cli("summary other")
    assert "--sample.evidence true, or compare by cross-validation with --loo" in cli(
        "compare run other", 2
    )
    header, *_, warning = cli("compare run other --loo").splitlines()
    assert "elpd" in header and "Bayes" not in header and "--sample.evidence" in warning


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("groups.py", "t, 1.0", "t, 1.01", "model has changed"),
        ("d.csv", "Bern", "Basel", "data have changed"),
        ("d.csv", "2024", "2025", "data have changed"),
    ],
)
def test_changed_files_are_not_mixed_with_an_old_result(name, old, new, message, groups, cli):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    assert message in cli("predict run d.csv", 2)
    assert "--no-model" in cli("export run run.nc", 2)


def test_netcdf_holds_the_log_likelihood(groups, cli):
    import arviz

    cli("export run run.nc --draws 50 --predictive")
    data = arviz.from_netcdf("run.nc")
    a = data.posterior["a"].sel(groups=["Zug", "Bern", "Zug"]).values
    exact = -0.5 * (np.array([1, -3, 2]) - a) ** 2 - 0.5 * math.log(2 * math.pi)
    np.testing.assert_allclose(data.log_likelihood["y"].values, exact)
    assert data.posterior_predictive["y"].shape == exact.shape
    assert "needs a .nc" in cli("export run run.csv --predictive", 2)


def test_plots_check_the_predictions_and_are_replaced_with_their_run(groups, cli):
    assert "predictive" in cli("plot run")
    cli("run c.yaml --out run --overwrite --sample.ess 200")
    assert list(Path("run/plots").iterdir()) == []


def test_comparing_runs(groups, cli):
    cli("run c.yaml --out late --target.args.t.origin 2023-12-01 --sample.ess 200")
    lines = cli("compare late run --prior 3 1").splitlines()
    assert lines[1].startswith("run") and "0.25" in lines[1] and "arning" not in "".join(lines)
    Path("d.csv").write_text(TABLE.replace("NA", "0"))
    cli("run c.yaml --out more --sample.ess 200")
    assert "Warning" in cli("compare run more")
    assert "two or more" in cli("compare run ./run", 2)
    assert "--prior must" in cli("compare run late --prior 1", 2)


def test_strict_and_the_hints_of_an_unreliable_run(groups, cli):
    command = "run c.yaml --out other --overwrite --sample.max_evaluations 1500"
    for printed in (cli(command), cli(f"{command} --strict", 3), cli("summary other")):
        assert "--sample.ess" in printed and "`" not in printed
    assert "--sample.ess must be" in cli("run c.yaml --out third --sample.ess -1", 2)


def test_codes_from_one_get_a_hint(groups, cli):
    Path("d.csv").write_text(TABLE.replace("Bern", "1").replace("Zug", "2"))
    command = "run c.yaml --out other --overwrite --sample.ess 200 --target.args.g.dtype int"
    hint = "run from 1 to 2, but indices start at 0"
    assert hint in cli(f"{command} --target.args.n 2", 2)
    assert hint in cli(f"{command} --target.args.n 3")
    Path("groups.py").write_text(MODEL.replace("a[g]", "a[g - 1]"))
    assert hint not in cli(f"{command} --target.args.n 2")


@pytest.mark.parametrize(
    ("section", "function"), [("sample", pmc.sample), ("trainer", pmc.Trainer)]
)
def test_every_argument_has_a_flag_in_the_hints(section, function):
    for name in set(parameters(function)[0]) - {"target"}:
        assert for_command_line(f"Try `{name}`.", section).startswith("Try --"), name


def test_hints_leave_quoted_code_alone():
    code = "Line 3 fails:\n    x = y.to(device=cpu)\n    device=cpu\nas does zeros(3, dtype=int)."
    assert for_command_line(code, "sample") == code
    hint = for_command_line("Use fewer particles, dtype=torch.float32, or `reuse`.", "trainer")
    assert hint == "Use fewer particles, --trainer.dtype float32, or --trainer.reuse."

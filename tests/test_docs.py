"""The examples of the README and the docs run, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest
import torch

import torchpmc as pmc
from torchpmc.cli.main import main

ROOT = Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@every_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng():
        for code in blocks(page, "python"):
            exec(compile(code, page.name, "exec"), namespace)
    for config in blocks(page, "yaml"):
        Path("configs/example.yaml").write_text(config, "utf-8")
        assert main(["run", "configs/example.yaml", "--out", "run", "--overwrite", "--seed=0"]) == 0
    for line in "".join(blocks(page, "sh")).splitlines():
        if command := re.match(r"(?:\.venv/bin/)?torchpmc ([^#]*)", line):
            assert main(command[1].split()) == 0


@every_page
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in pmc.__all__ if name not in text] == []

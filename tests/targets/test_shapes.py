import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpmc.targets.spaces.shapes import broadcast_shapes

FRESH_RUN = """
import sys, pyro, torch, torchpmc as pmc
own, loaded = torch.broadcast_shapes, "sympy" in sys.modules
def model():
    pyro.sample("x", pyro.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2)))
pmc.sample(pmc.PyroTarget(model), ess=500, seed=0)
print(torch.broadcast_shapes is own, ("sympy" in sys.modules) == loaded)
"""


@given(st.lists(st.lists(st.integers(0, 3), max_size=3).map(tuple), min_size=1, max_size=3))
def test_shapes_broadcast_as_in_torch(shapes):
    try:
        expected = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        with pytest.raises(RuntimeError):
            broadcast_shapes(*shapes)
    else:
        assert broadcast_shapes(*shapes) == expected


def test_a_run_neither_waits_for_sympy_nor_leaves_torch_changed():
    finished = subprocess.run([sys.executable, "-c", FRESH_RUN], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    restored, spared = finished.stdout.split()
    assert restored == "True"
    if torch.__version__ >= "2.13":  # older versions import it for vmap
        assert spared == "True"

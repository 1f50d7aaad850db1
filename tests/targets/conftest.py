import helpers
import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def private_state(device):
    """Each test has its own param store and seed, and must leave the global settings as found."""
    helpers.DEVICE = device
    settings = torch.get_default_dtype(), torch.distributions.Distribution._validate_args
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    assert (torch.get_default_dtype(), torch.distributions.Distribution._validate_args) == settings
    assert not pyro.poutine.runtime.am_i_wrapped()

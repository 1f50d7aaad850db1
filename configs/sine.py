"""A sine wave of unknown amplitude and phase, seen at equal steps over one period."""

import math

import torch
from torch.distributions import Normal


def log_likelihood(parameters, y):
    angles = 2 * math.pi * torch.arange(len(y)) / len(y)
    amplitude, phase, noise = (parameters[k][:, None] for k in ("amplitude", "phase", "noise"))
    return Normal(amplitude * torch.cos(angles + phase), noise).log_prob(y).sum(1)

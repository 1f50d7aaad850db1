"""Targets: unnormalised densities, seen by the samplers on an unconstrained space."""

from .base import BaseTarget
from .density import Target
from .numpy_function import blackbox
from .posterior import Posterior
from .pyro_target import PyroTarget

__all__ = ["BaseTarget", "Posterior", "PyroTarget", "Target", "blackbox"]

"""Rules that turn a weighted population into a better proposal."""

from .em import MixtureEM
from .rule import Adaptation, Population
from .weights import MinimumVariance, MixtureWeights

__all__ = ["Adaptation", "MinimumVariance", "MixtureEM", "MixtureWeights", "Population"]

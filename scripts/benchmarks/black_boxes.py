"""NumPy likelihoods under uniform priors, as nested sampling takes them, with exact evidences."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

import torchpmc as pmc

from . import hard_targets


class Problem(NamedTuple):
    log_likelihood: Callable[[np.ndarray], np.ndarray]  # [N, dim] -> [N]
    box: np.ndarray  # [dim, 2]
    log_evidence: float

    def posterior(self) -> pmc.Posterior:
        prior = torch.distributions.Uniform(*torch.from_numpy(self.box).T)
        return pmc.Posterior(prior, pmc.blackbox(self.log_likelihood, vectorized=True))


def cube(low: float, high: float, dim: int) -> np.ndarray:
    return np.array([[low, high]] * dim, dtype=float)


def midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (np.arange(count) + 0.5) * (high - low) / count


def normal(x: np.ndarray, loc: float = 0.0, scale: float = 1.0) -> np.ndarray:
    """The log density of independent normals, summed over the last axis."""
    return (-0.5 * ((x - loc) / scale) ** 2 - math.log(scale * math.sqrt(2 * math.pi))).sum(-1)


def boxed(log_density: Callable[[np.ndarray], np.ndarray], box: np.ndarray) -> Problem:
    """For a density that the box holds all but 1e-4 of, log Z is minus the log of its volume."""
    return Problem(log_density, box, -float(np.log(np.diff(box)).sum()))


def _in_numpy(case: hard_targets.Case) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: case.log_prob(torch.tensor(x)).numpy()


def four_modes() -> Problem:
    return boxed(_in_numpy(hard_targets.four_modes()), cube(-10, 10, 10))


def banana() -> Problem:
    box = np.concatenate([[[-50, 50], [-80, 10]], cube(-10, 10, 8)])
    return boxed(_in_numpy(hard_targets.banana()), box)


def gaussian_shells(dim: int = 2) -> Problem:
    """Two spheres of radius 2 and width 0.1."""
    centre, radii = 3.5 * np.eye(dim)[0], midpoints(1, 3, 2000)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        distances = [np.linalg.norm(x - side * centre, axis=1)[:, None] for side in (-1, 1)]
        return np.logaddexp(*(normal(each, 2, 0.1) for each in distances))

    areas = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2) * radii ** (dim - 1)
    shell = 2 * np.mean(areas * np.exp(normal(radii[:, None], 2, 0.1)))
    return Problem(log_likelihood, cube(-6, 6, dim), math.log(2 * shell / 12**dim))


def eggbox(dim: int = 2) -> Problem:
    """18 equal modes in two dimensions and 108 in three, many of them on the prior's faces."""
    products = np.ones(1)
    for _ in range(dim):
        products = np.outer(products, np.cos(midpoints(0, np.pi / 2, 120))).ravel()
    exact = special.logsumexp([(2 + products) ** 5, (2 - products) ** 5], b=0.5 / products.size)
    return Problem(lambda x: (2 + np.cos(x / 2).prod(1)) ** 5, cube(0, 10 * np.pi, dim), exact)


def log_gamma(dim: int = 10) -> Problem:
    """Four modes, with a long tail on one side of half of the coordinates."""

    def skewed(x: np.ndarray, loc: float) -> np.ndarray:
        return (30 * (x - loc) - np.exp(30 * (x - loc)) + math.log(30)).sum(1)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        first = np.logaddexp(skewed(x[:, :1], 1 / 3), skewed(x[:, :1], 2 / 3))
        second = np.logaddexp(normal(x[:, 1:2], 1 / 3, 1 / 30), normal(x[:, 1:2], 2 / 3, 1 / 30))
        rest = skewed(x[:, 2 : dim // 2 + 1], 2 / 3) + normal(x[:, dim // 2 + 1 :], 2 / 3, 1 / 30)
        return first + second - math.log(4) + rest

    return boxed(log_likelihood, cube(0, 1, dim))


def period_search(span: float = 1000, period: float = 3.7, amplitude: float = 2) -> Problem:
    """A sinusoid in 40 noisy points. Its log period is uniform, and two amplitudes N(0, 3²)."""
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, span, 40))
    y = amplitude * np.sin(2 * np.pi * times / period + 1) + rng.normal(size=40)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        angles, amplitudes = 2 * np.pi * times / np.exp(x[:, :1]), 3 * special.ndtri(x[:, 1:])
        with np.errstate(invalid="ignore"):  # an amplitude is infinite on the box's face
            fit = amplitudes[:, :1] * np.cos(angles) + amplitudes[:, 1:] * np.sin(angles)
        return np.nan_to_num(normal(y - fit), nan=-np.inf, neginf=-np.inf)

    def at_frequencies(f: np.ndarray) -> np.ndarray:  # the amplitudes integrate out
        angles = 2 * np.pi * f[:, None] * times
        design = 3 * np.stack([np.cos(angles), np.sin(angles)], 2)
        precision, pull = design.transpose(0, 2, 1) @ design + np.eye(2), y @ design
        fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
        return normal(y) + (fit - np.linalg.slogdet(precision)[1]) / 2 - np.log(f * math.log(100))

    frequencies = midpoints(0.01, 1, 1000 * int(max(20, span * max(1, amplitude) / 40)))
    logs = np.concatenate([at_frequencies(part) for part in frequencies.reshape(-1, 1000)])
    box = np.array([[0, math.log(100)], [0, 1], [0, 1]])
    return Problem(log_likelihood, box, special.logsumexp(logs, b=0.99 / len(logs)))


def narrow_mode(dim: int, width: float, distance: float = 8.0) -> Problem:
    """A standard normal, and a narrow one with half of the mass, apart in every coordinate."""

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.logaddexp(normal(x), normal(x, distance / math.sqrt(dim), width)) - math.log(2)

    return boxed(log_likelihood, cube(-10, 10, dim))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (four_modes, banana, gaussian_shells, eggbox, log_gamma, period_search)
}

"""Moves in ever finer steps, which take chains into a neck, and what stays beyond them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .gradient import Gradient
from .leapfrog import DIVERGENCE, Launch, Position, trajectory

REFINEMENT = 4  # each finer move takes so many steps for one of the move above it
CYCLE = 12  # transitions, in which each finer move is made once: a neck fills in a few of those
HOPELESS = 10.0  # an energy error that is as good as never accepted


class Move(NamedTuple):
    num_steps: int
    step_size: float  # as a multiple of the population's
    level: int = 0  # how many times it has been refined


def refined(moves: Sequence[Move], depth: int, turns: int) -> list[Move]:
    """The moves after so many `turns`: in each cycle, `depth` take finer steps for the same time.

    Those enter and leave a neck in which the usual step diverges. Which they are does not
    depend on the chains' points, so each still leaves the target as it is.
    """
    levels = ((-1 - turn) % CYCLE + 1 for turn in itertools.count(turns))
    return [
        Move(move.num_steps * REFINEMENT**level, move.step_size / REFINEMENT**level, level)
        if level <= depth
        else move
        for move, level in zip(moves, levels, strict=False)
    ]


def out_of_reach(
    whitened: Gradient, diverged: list[tuple[Move, Launch]], depth: int, room: float
) -> int:
    """How many of these trajectories diverge again in the steps of every finer move.

    They are run together, each for as long as the longest. Any that `room` has no gradients for
    count as out of reach.
    """
    for level in range(1, depth + 1):
        due = [(move, launch) for move, launch in diverged if move.level < level]
        if not due:
            continue
        longest = max(move.num_steps for move, _ in due)
        finer = Move(REFINEMENT * longest, 0.0, level)
        starts, momenta, steps = zip(*(launch for _, launch in due), strict=True)
        start = Position(*map(torch.cat, zip(*starts, strict=True)))
        again = Launch(start, torch.cat(momenta), torch.cat(steps) / REFINEMENT)
        if (room := room - finer.num_steps * len(again.steps)) < 0:
            break
        (landing,) = trajectory(whitened, again, [finer.num_steps])
        diverged = [pair for pair in diverged if pair[0].level >= level]
        if (lost := landing.errors > DIVERGENCE).any():
            diverged.append((finer, again.rows(lost)))
    return sum(len(launch.steps) for _, launch in diverged)


def time_stuck(refused: list[Tensor], transitions: int) -> int:
    """How many transitions find a chain stuck: refused thrice running, which is no chance."""
    if len(refused) < 3:
        return 0
    thrice = torch.stack(refused).unfold(0, 3, 1).all(-1)
    return round(int(thrice.sum()) * transitions / len(thrice))

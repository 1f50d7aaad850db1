"""A population of Markov chains that share a metric and a step size, and learn both together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.randomness import standard_normal
from .annealing import anneal
from .gradient import Gradient
from .leapfrog import DIVERGENCE, Position, launched, rewards, transition
from .metric import Metric
from .necks import CYCLE, HOPELESS, Move, out_of_reach, time_stuck

ACCEPTANCE = 0.85  # above the usual 0.8, as one step size must serve every chain
STRAGGLING = 10.0  # sds of a normal's log density: a chain so far below the rest is not in the mass
MAX_DROPPED = 256  # points kept of dropped chains: the latest, which had come nearest to settling
WORK_VARIANCE = 1.5  # of a path's log weight: below it, more paths do as well as longer ones
MAX_ANNEALING_STEPS = 4096
FINER_TURNS = 0.25  # steps a turn grow as this power of a path's length, as their errors add up
TRIAL_PATHS = 32  # for each angle of annealing


class Window(NamedTuple):
    """Some transitions of every chain, as `[transitions, chains, ...]`."""

    points: Tensor
    levels: Tensor
    failures: Tensor  # `[n, dim]`: where the density was NaN at the end of a calm trajectory


@dataclass(frozen=True)
class Chains:
    """Where the chains are and how they move. `works` has the log weights of annealing so far."""

    points: Tensor
    metric: Metric
    step_size: float = 0.1
    acceptance: float = ACCEPTANCE  # the goal for the step size
    depth: int = 0  # how many ever finer moves each cycle has
    turns: int = 0  # transitions so far
    rounds: int = 0  # of warm-up
    unrest: float = math.inf  # how much the last round changed the metric, as a log stretch
    annealing_steps: int = 0
    steps_per_turn: int = 0
    works: Tensor | None = None  # `[2, paths, chains]`: toward the target, and back
    divergences: int = 0  # since the chains were frozen: those that stay out of reach
    stuck: int = 0  # transitions since then at which a chain waited in a neck for a finer move
    dropped: Tensor | None = None  # `[n, dim]`: where warm-up has given chains up

    @classmethod
    def at(cls, points: Tensor, gradient: Gradient) -> Chains:
        """Chains at these points; those of no density move toward others until they have some."""
        levels, slopes = gradient(points)
        alive = levels.isfinite().nonzero()[:, 0]
        if not len(alive):
            raise PMCError(
                "The log density is not finite at any of the chains' starting points. Pass"
                " `initial` points where it is, or declare the support."
            )
        hosts = points[alive[torch.randint(len(alive), (len(points),), device=points.device)]]
        for share in (0.5, 0.8, 0.95, 1.0):
            if (lost := ~levels.isfinite()).any():
                points = points.where(~lost[:, None], points.lerp(hosts, share))
                levels, slopes = gradient(points)
        # For a normal, the spread of the points times that of their gradients is its precision.
        ratios = _spread(points) / _spread(slopes)
        scales = ratios.sqrt().where((ratios > 0) & ratios.isfinite(), 1.0)
        return cls(points, Metric(points.mean(0), scales))

    def warmed(
        self, gradient: Gradient, moves: Sequence[Move], offered: Sequence[Move], room: float
    ) -> tuple[Chains, Window, list[float]]:
        """Make the `moves` while adapting. Also returns the reward of each move `offered`.

        Those of more steps than `room` are not tried, and get none.
        """
        whitened, position = self._position(gradient)
        step_size, brakes, trail = self.step_size, torch.ones_like(position.levels), []
        for move in moves:
            steps = step_size * move.step_size * brakes
            position, landing = transition(whitened, launched(position, steps), move.num_steps)
            chances = (-landing.errors).clamp_max(0).exp()
            if move.step_size >= max(each.step_size for each in moves):
                shortfall = float(chances.where(brakes == 1, 0.0).mean()) - self.acceptance
                step_size *= math.exp(shortfall * (1.0 if shortfall < 0 else 2.0))
            # A chain in a steep place needs shorter steps than the rest to get out of it.
            if self.depth <= 1:  # in a known neck, that would empty it
                brakes = (brakes * torch.where(chances < 1e-3, 0.2, 2.0)).clamp_max(1)
            trail.append(position)
        white, levels, slopes = (torch.stack(parts) for parts in zip(*trail, strict=True))
        window = Window(self.metric.points(white), levels, self.points[:0])
        kept = _in_the_mass(levels, slopes)
        recent = slice(0 if self.unrest < 1 else len(moves) // 2, None)
        metric, unrest = self.metric.refitted(
            white[recent, kept].flatten(0, 1), slopes[recent, kept].flatten(0, 1), self.rounds > 0
        )
        points, dropped = window.points[-1], self.dropped
        if len(kept) < len(points):
            lost = points[levels[-1].isfinite().index_fill(0, kept, False)]
            dropped = torch.cat([lost] if dropped is None else [dropped, lost])[-MAX_DROPPED:]
            hosts = kept[torch.randint(len(kept), (len(points),), device=kept.device)]
            points, unrest = points[hosts.index_copy(0, kept, kept)], max(unrest, 1.0)
        found = self._rewards(whitened, position.rows(kept), step_size, offered, room)
        kept_on = self.acceptance, self.depth, self.turns + len(moves), self.rounds + 1
        return Chains(points, metric, step_size, *kept_on, unrest, dropped=dropped), window, found

    def moved(
        self, gradient: Gradient, moves: Sequence[Move], room: float = math.inf
    ) -> tuple[Chains, Window]:
        """Make the `moves` with everything frozen, so that each leaves the target as it is.

        Up to `room` more gradients for each chain go into a second look at divergences. One that
        a finer move cures does not count. But such moves are too rare to fill a neck that holds
        much mass, so each cycle that a chain spends waiting for one counts as a divergence.
        """
        whitened, position = self._position(gradient)
        calm = STRAGGLING * math.sqrt(self.points.shape[1] / 2)
        trail, failures, diverged, refused = [], [], [], []
        for move in moves:
            steps = torch.full_like(position.levels, self.step_size * move.step_size)
            launch = launched(position, steps)
            position, (end, errors, heating) = transition(whitened, launch, move.num_steps)
            trail.append(position[:2])
            refused += [] if move.level else [errors > HOPELESS]
            if (lost := errors > DIVERGENCE).any():
                diverged.append((move, launch.rows(lost)))
                # A trajectory that has blown up overflows any model, so its NaN says nothing.
                failures.append(end.points[end.levels.isnan() & (heating < calm)])
        white, levels = (torch.stack(parts) for parts in zip(*trail, strict=True))
        failed = self.metric.points(torch.cat([self.points[:0], *failures]))
        window = Window(self.metric.points(white), levels, failed)
        total = self.divergences + out_of_reach(whitened, diverged, self.depth, room * len(steps))
        stuck = self.stuck + (time_stuck(refused, len(moves)) if self.depth else 0)
        total += stuck // CYCLE - self.stuck // CYCLE
        chains = replace(self, points=window.points[-1], turns=self.turns + len(moves))
        return replace(chains, divergences=total, stuck=stuck), window

    @property
    def annealing_cost(self) -> int:
        """At most this many gradients for each chain go into the next call of `annealed`."""
        return 2 * self.annealing_steps or 10 * self._safe_turn

    @property
    def _safe_turn(self) -> int:
        return min(max(8, math.ceil(4 * math.pi / self.step_size)), MAX_ANNEALING_STEPS // 8)

    def ready_to_anneal(self, gradient: Gradient) -> Chains:
        """Choose the angle of annealing by trial.

        Having no Metropolis test it may need half the chains' step. But it turns the normal part
        exactly, so near a normal it can take an eighth of a turn.
        """
        safe = self._safe_turn
        turns, whitened = (
            sorted({max(8, safe // each) for each in (1, 2, 4)}),
            self.metric.whitened(gradient),
        )
        starts = standard_normal(self.points[:TRIAL_PATHS].shape, self.points)
        # The mean log weight is log Z less a divergence, so higher is better. Blow-ups count much.
        scores = [
            anneal(whitened, starts, 2 * safe, turn)
            .log_weights.nan_to_num(-1e30, -1e30, -1e30)
            .sort()
            .values[1:]
            .mean()
            for turn in turns
        ]
        turn = turns[int(torch.stack(scores).argmax())]
        return replace(self, annealing_steps=2 * safe // turn * turn, steps_per_turn=turn)

    def annealed(self, gradient: Gradient) -> Chains:
        """Add a path from the metric's normal to the target, and one back, for each chain."""
        if not self.annealing_steps:
            return self.ready_to_anneal(gradient).annealed(gradient)
        whitened = self.metric.whitened(gradient)
        count, turn = self.annealing_steps, self.steps_per_turn
        forward = anneal(whitened, standard_normal(self.points.shape, self.points), count, turn)
        reverse = anneal(whitened, self.metric.white(self.points), count, turn, reverse=True)
        works = torch.stack([forward.log_weights, reverse.log_weights]).double()[:, None]
        works = works + self.metric.log_volume
        # For normal log weights, the gap between the two directions equals their variance.
        variance = float((works[1].nanmedian() - works[0].nanmedian()).nan_to_num(math.inf))
        growth = min(max(variance / WORK_VARIANCE, 0.5), 4.0, MAX_ANNEALING_STEPS / count)
        turn = max(turn, min(round(turn * growth**FINER_TURNS), self._safe_turn))
        longer = min(math.ceil(count * growth / turn), MAX_ANNEALING_STEPS // turn) * turn
        if self.works is not None:
            works = torch.cat([self.works, works], 1)
        return replace(self, annealing_steps=longer, steps_per_turn=turn, works=works)

    def packed(self) -> dict[str, Any]:
        """Tensors and JSON values by name."""
        return {k: v for k, v in vars(self).items() if k != "metric"} | self.metric._asdict()

    @classmethod
    def unpacked(cls, parts: dict[str, Any]) -> Chains:
        if (matrix := parts.pop("rotation", None)) is not None:  # in an older checkpoint
            parts |= Metric.of_matrix(parts["centre"], parts["scales"], matrix)._asdict()
        parts = {"axes": None, "lengths": None} | parts
        return cls(metric=Metric(*map(parts.pop, Metric._fields)), **parts)

    def _position(self, gradient: Gradient) -> tuple[Gradient, Position]:
        whitened, white = self.metric.whitened(gradient), self.metric.white(self.points)
        return whitened, Position(white, *whitened(white))

    @staticmethod
    def _rewards(
        whitened: Gradient,
        position: Position,
        step_size: float,
        offered: Sequence[Move],
        room: float,
    ) -> list[float]:
        """The chains are dealt out to the step sizes, and each group tries all of its lengths."""
        sizes, found = sorted({move.step_size for move in offered}), {}
        for index, size in enumerate(sizes):
            own = position.rows(slice(index, None, len(sizes)))
            own = own if len(own.points) > 8 else position
            lengths = [
                move.num_steps
                for move in offered
                if move.step_size == size and move.num_steps <= room
            ]
            steps = torch.full_like(own.levels, step_size * size)
            found[size] = rewards(whitened, own, steps, lengths) if lengths else {}
        return [found[move.step_size].get(move.num_steps, 0.0) for move in offered]


def _in_the_mass(levels: Tensor, slopes: Tensor) -> Tensor:
    """The chains that are not far below the rest, in density or else in the mass around them.

    Settled chains may spread widely, as in a funnel. But while most are still climbing, and some
    are far ahead, the spread says nothing, and those in front show where the mass is.

    A normal's sd is one over the root mean square of its slope. So a chain in a broad mode makes
    up in volume what it lacks in height, while one that is still climbing has steep slopes.
    """
    half, usual = len(levels) // 2, STRAGGLING * math.sqrt(slopes.shape[2] / 2)
    last = levels[-1]
    leading = last.kthvalue(len(last) - len(last) // 8).values
    middle, climbs = last.median(), last - levels[half]
    if leading - middle > STRAGGLING * usual or climbs.median() > usual:
        high = last >= leading - usual
    else:
        high = last >= middle - max(usual, STRAGGLING * float(_spread(last)))
    masses = last - slopes[half:].norm(dim=0).log().sum(1)
    return (high | (masses > masses[high].median() - usual)).nonzero()[:, 0]


def _spread(rows: Tensor) -> Tensor:
    """The sd of normal rows, from the median distance to the median."""
    return (rows - rows.median(0).values).abs().median(0).values / 0.6745

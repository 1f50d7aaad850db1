"""The evidence of black boxes, beside nautilus and dynesty with their default sizes.

    cd scripts
    python -m benchmarks.evidence --peer-seeds 5 --cap 900    # in full, for hours
    python -m benchmarks.evidence --narrow                    # who finds a narrow mode

Each run has one core to itself. Its clock starts after the imports.
"""

from __future__ import annotations

import argparse
import io
import math
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .accuracy import timed_sample
from .black_boxes import PROBLEMS, Problem, narrow_mode
from .report import print_table, rounded_down

WRONG = 4.0  # stated errors
NARROW = ((5, 0.3), (5, 0.2), (8, 0.4), (10, 0.5))  # dimensions and widths


class Outcome(NamedTuple):
    error: float  # of log Z; NaN if the run was cut off
    se: float
    flagged: bool
    seconds: float
    evaluations: int


class Likelihood:
    """Counts its points, and ends a run that is over its cap."""

    def __init__(self, problem: Problem, cap: float) -> None:
        self.problem, self.cap, self.count, self.started = problem, cap, 0, math.nan

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self.count:
            self.started = time.perf_counter()
        if time.perf_counter() - self.started > self.cap:
            raise TimeoutError
        self.count += len(x)
        return self.problem.log_likelihood(x)

    def from_cube(self, unit: np.ndarray) -> np.ndarray:
        low, high = self.problem.box.T
        return low + unit * (high - low)


Estimate = tuple[float, float, bool]  # log Z, its stated error, and whether the sampler doubts it


def with_torchpmc(likelihood: Likelihood, seed: int, **options: Any) -> Estimate:
    posterior = likelihood.problem._replace(log_likelihood=likelihood).posterior()
    likelihood.cap = math.inf
    result, _ = timed_sample(posterior, seed, **options)
    return result.log_evidence, result.log_evidence_se, not result.reliable


def with_nautilus(likelihood: Likelihood, seed: int) -> Estimate:
    import nautilus

    dim = len(likelihood.problem.box)
    sampler = nautilus.Sampler(likelihood.from_cube, likelihood, dim, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True)
    return sampler.log_z, sampler.n_eff**-0.5, False


def with_dynesty(likelihood: Likelihood, seed: int) -> Estimate:
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: likelihood(x[None])[0],
        likelihood.from_cube,
        len(likelihood.problem.box),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1], False


SAMPLERS: dict[str, Callable[[Likelihood, int], Estimate]] = {
    "torchpmc": with_torchpmc,
    "torchpmc, `ess=3000`": partial(with_torchpmc, ess=3000),  # about nautilus's stated error
    "torchpmc, `search_effort=4`": partial(with_torchpmc, search_effort=4),
    "nautilus": with_nautilus,
    "dynesty": with_dynesty,
}
PEERS = ("nautilus", "dynesty")


class Limits(NamedTuple):
    seeds: int = 5
    peer_seeds: int = 1
    cap: float = 480.0  # seconds, for each run of a peer
    jobs: int = 2
    peers: Sequence[str] = PEERS


def run(make: Callable[[], Problem], sampler: str, seed: int, cap: float) -> Outcome:
    problem = make()
    likelihood = Likelihood(problem, cap)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # dynesty's traceback
            log_evidence, se, flagged = SAMPLERS[sampler](likelihood, seed)
    except TimeoutError:
        log_evidence, se, flagged = math.nan, math.nan, False
    seconds = time.perf_counter() - likelihood.started
    return Outcome(log_evidence - problem.log_evidence, se, flagged, seconds, likelihood.count)


def outcomes(
    problems: dict[str, Callable[[], Problem]], ours: Sequence[str], limits: Limits
) -> Iterator[tuple[str, str, list[Outcome]]]:
    """The runs of each sampler on each problem, in order."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    seeds = dict.fromkeys(ours, limits.seeds) | dict.fromkeys(limits.peers, limits.peer_seeds)
    with ProcessPoolExecutor(limits.jobs, multiprocessing.get_context("spawn")) as pool:
        futures = {
            (name, sampler): [pool.submit(run, make, sampler, s, limits.cap) for s in range(count)]
            for name, make in problems.items()
            for sampler, count in seeds.items()
            if count
        }
        for (name, sampler), runs in futures.items():
            yield name, sampler, [each.result() for each in runs]


def finished(runs: list[Outcome]) -> list[Outcome]:
    return [each for each in runs if not math.isnan(each.error)]


def cost(runs: list[Outcome], baseline: float | None = None) -> dict[str, str]:
    """Medians. They are lower bounds if a run was cut off."""
    mark = "> " if len(finished(runs)) < len(runs) else ""
    seconds = statistics.median(each.seconds for each in runs)
    return {
        "Evaluations": f"{mark}{statistics.median(each.evaluations for each in runs):,.0f}",
        "Seconds": f"{mark}{seconds:.2f}",
    } | ({} if baseline is None else {"Ratio": mark + rounded_down(seconds / baseline)})


def against_evidence_samplers(limits: Limits | None = None, names: Sequence[str] = ()) -> None:
    baseline: dict[str, float] = {}

    def row(name: str, sampler: str, runs: list[Outcome]) -> dict[str, str]:
        done = finished(runs)
        wrong = sum(abs(each.error) > WRONG * each.se and not each.flagged for each in done)
        error = math.hypot(*(each.error for each in done)) / math.sqrt(max(1, len(done)))
        return {
            "Target": name,
            "Sampler": sampler,
            "Finished": f"{len(done)}/{len(runs)}",
            "Wrong, unflagged": str(wrong) if done else "",
            "Flagged": str(sum(each.flagged for each in done)) if done else "",
            "RMS error of log Z": f"{error:.3f}" if done else "",
            "Stated error": f"{statistics.median(each.se for each in done):.3f}" if done else "",
        } | cost(runs, baseline.setdefault(name, statistics.median(r.seconds for r in runs)))

    problems = {name: PROBLEMS[name] for name in names or PROBLEMS}
    print_table(row(*each) for each in outcomes(problems, list(SAMPLERS)[:2], limits or Limits()))


def narrow_modes(limits: Limits | None = None) -> None:
    """Missing the narrow mode takes log 2 from log Z."""

    def row(name: str, sampler: str, runs: list[Outcome]) -> dict[str, str]:
        done = finished(runs)
        found = sum(each.error > -math.log(2) / 2 for each in done)
        return {
            "Narrow mode": name,
            "Sampler": sampler,
            "Found": f"{found}/{len(done)}" if done else "cut off",
            "Evaluations": cost(runs)["Evaluations"],
        }

    problems = {f"{d} dimensions, width {w}": partial(narrow_mode, d, w) for d, w in NARROW}
    limits = limits or Limits(seeds=10, cap=400.0)
    print_table(row(*each) for each in outcomes(problems, list(SAMPLERS)[:3:2], limits))


def main() -> None:
    usual = Limits()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}; all by default")
    parser.add_argument("--narrow", action="store_true", help="the table of narrow modes instead")
    parser.add_argument("--seeds", type=int, default=usual.seeds)
    parser.add_argument("--peer-seeds", type=int, default=usual.peer_seeds)
    parser.add_argument("--cap", type=float, default=usual.cap, help="seconds for a peer's run")
    parser.add_argument("--jobs", type=int, default=usual.jobs, help="runs at a time")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(PROBLEMS):
        parser.error(f"no problem is called {unknown.pop()!r}")
    limits = Limits(*(getattr(options, field) for field in Limits._fields))
    if options.narrow:
        narrow_modes(limits)
    else:
        against_evidence_samplers(limits, options.names)


if __name__ == "__main__":
    main()

"""What TensorBoard shows of a run, as its summary messages."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import TypeAlias

import torch
from tensorboard.compat.proto import summary_pb2, tensor_pb2, types_pb2
from tensorboard.plugins.custom_scalar import layout_pb2
from torch import Tensor

from ..core.diagnostics import Iteration
from ..core.randomness import seeded
from ..core.resampling import systematic
from ..core.weights import log_total, normalized
from ..engine.batch import Batch
from ..results.entries import entries, spread, uncrowded
from ..targets import BaseTarget
from ..targets.description import Annotations

Value: TypeAlias = summary_pb2.Summary.Value

_BINS = 30
_DRAWS = 1000  # behind the parameter histograms, so their cost does not grow with the population
_LOWEST_LOG_WEIGHT = -20.0  # smaller weights share the first bin, which keeps the rest readable


def scalars(iteration: Iteration) -> list[Value]:
    """The iteration's diagnostics and mixture weights."""
    numbers = {tag: getattr(iteration, tag) for tag in ("ess", "perplexity", "kl", "log_evidence")}
    for name, weight in zip(iteration.kernel_names, iteration.kernel_weights, strict=True):
        numbers[f"alpha/{name}"] = weight
    # TensorBoard sorts groups by code point and opens the first two, so these come before alpha.
    numbers |= {
        "Estimates/ess": iteration.ess,
        "Estimates/log_evidence": iteration.log_evidence,
        "Estimates/log_evidence_se": iteration.log_evidence_se,
        "Proposal/ess_per_draw": iteration.ess / iteration.num_particles,
        "Proposal/num_kernels": len(iteration.kernel_names),
    }
    # Markov chains have no evidence, KL or perplexity.
    return [Value(tag=tag, simple_value=x) for tag, x in numbers.items() if not math.isnan(x)]


def histograms(
    population: Batch,
    target: BaseTarget,
    num_parameters: int,
    annotations: Annotations | None,
    row_sites: Collection[str] = (),
) -> list[Value]:
    """The histogram of log(N w), and weighted ones of the first parameters."""
    alive = population.log_weights.isfinite().nonzero()[:, 0]
    if len(alive) == 0:
        return []
    logs = population.log_weights[alive].double()
    relative = logs - log_total(logs) + math.log(len(population.log_weights))
    found = _histogram("log_weights", relative.clamp_min_(_LOWEST_LOG_WEIGHT))
    if num_parameters:
        with seeded(0, device=logs.device):
            rows, repeats = systematic(normalized(logs), _DRAWS).unique(return_inverse=True)
            values = target.values(population.particles[alive[rows]])
        shown = uncrowded(entries(values, None, annotations), row_sites, num_parameters)
        for entry in spread(shown, num_parameters):
            found += _histogram(f"parameters/{entry.label}", entry.column(values)[repeats])
    return found


def alpha_chart() -> Value:
    """The layout of one chart with every mixture weight, under Custom Scalars."""
    lines = layout_pb2.MultilineChartContent(tag=["^alpha/.*"])
    category = layout_pb2.Category(
        title="Mixture weights", chart=[layout_pb2.Chart(title="alpha", multiline=lines)]
    )
    layout = layout_pb2.Layout(category=[category])
    return _string("custom_scalars__config__", "custom_scalars", layout.SerializeToString())


def settings_table(settings: Mapping[str, object]) -> Value:
    """The run's settings, under Text."""
    rows = [f"| {name} | `{' '.join(str(value).split())}` |" for name, value in settings.items()]
    text = "\n".join(["| setting | value |", "|---|---|", *rows])
    return _string("settings", "text", text.encode(errors="replace"))


def _string(tag: str, plugin: str, content: bytes) -> Value:
    value = Value(
        tag=tag, tensor=tensor_pb2.TensorProto(dtype=types_pb2.DT_STRING, string_val=[content])
    )
    value.metadata.plugin_data.plugin_name = plugin
    return value


def _histogram(tag: str, numbers: Tensor) -> list[Value]:
    numbers = numbers[numbers.isfinite()].double()
    if len(numbers) == 0:
        return []
    low, high = map(float, numbers.aminmax())
    width = high / _BINS - low / _BINS
    bins = ((numbers - low) / (width or 1.0)).clamp_(0, _BINS - 1).long()
    counts = torch.bincount(bins).tolist()
    histogram = summary_pb2.HistogramProto(
        min=low,
        max=high,
        num=len(numbers),
        sum=float(numbers.sum()),
        sum_squares=float(numbers.dot(numbers)),
        bucket_limit=[low + width * (at + 1) for at in range(len(counts))],
        bucket=counts,
    )
    return [Value(tag=tag, histo=histogram)]

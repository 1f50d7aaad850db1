"""Draws for ArviZ, which knows nothing of weights."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..core.errors import PMCError, UnreliableWarning, warn, whole_number
from ..core.files import PathLike, atomic_path
from ..core.ranks import is_main_process
from ..targets import PyroTarget
from . import observed
from .extras import require_extra
from .named_axes import Axis, Naming, dataset
from .record import Record, equal_weight_rows, is_weighted

_CHAINS = 4  # with fewer, ArviZ gives no R-hat or warns
_MIN_DRAWS = 1000  # fewer would make leave-one-out estimates noisy
_BUDGET = 2**25  # numbers in an export of the default size: 270 MB in float64
_LIKELIHOOD_LIMIT = 2 * _BUDGET  # a larger log likelihood has to be asked for

Group = dict[str, tuple[Tensor, list[Axis]]]


def convert(result: Record, n: int | None, log_likelihood: bool | None, predictive: bool) -> Any:
    """`n` equal-weight draws of `result`, from torch's generator."""
    require_extra("arviz", "arviz", "to_arviz")
    data = observed.observations(result)
    terms = _likelihood_size(result, log_likelihood)
    width = sum(value[0].numel() for value in result.values.values())
    width += result.particles.shape[1]  # the prior's terms
    width += predictive * sum(each.numel() for each in data.values())
    draws = _num_draws(result, n, width + terms)
    if log_likelihood is None and draws * terms > _LIKELIHOOD_LIMIT:
        warn(
            f"The log likelihood is left out, as it would hold {draws:,} draws of {terms:,}"
            " observations. Pass log_likelihood=True to have it, with a smaller `n` if need be."
        )
        terms, draws = 0, _num_draws(result, n, width)
    rows = chain_rows(result, draws)
    tables = {
        "log_likelihood": observed.log_likelihood(result, rows.flatten()) if terms else {},
        "posterior_predictive": observed.replicates(result, rows.flatten(), data)
        if predictive
        else {},
    }
    shapes = {k: v.shape[1:] for k, v in (result.values | tables["log_likelihood"]).items()}
    naming = Naming(shapes | {k: v.shape or (1,) for k, v in data.items()}, result.annotations)
    posterior = {
        naming.sites[name]: (value[rows], naming.axes(name, value.shape[1:]))
        for name, value in result.values.items()
    }
    groups = {"posterior": posterior} | _data_groups(data, tables, rows.shape, naming)
    try:
        groups |= _about_draws(result, rows, naming)
    except Exception as error:  # the model's own code runs here, and the posterior does not need it
        warn(f"The log prior and the chains' statistics are left out. {error}")
    attrs = _attributes(result)
    datasets = {name: dataset(group, attrs) for name, group in groups.items()}
    if not result.reliable:
        message = "ArviZ will not show that this result is not reliable. "
        warn(message + " ".join(result.reasons), UnreliableWarning)
    return assembled(datasets, attrs)


def assembled(datasets: dict[str, Any], attrs: dict[str, Any]) -> Any:
    """The groups in the container of the ArviZ that is installed."""
    import arviz
    import xarray

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attrs, **datasets)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs)} | datasets)


def write(data: Any, path: PathLike) -> None:
    """Save what `convert` gave; under `torchrun`, only on rank 0."""
    for module in ("h5netcdf", "h5py"):
        require_extra(module, "arviz", "to_netcdf")
    if is_main_process():
        with atomic_path(path) as temporary:
            data.to_netcdf(str(temporary), engine="h5netcdf")


def _likelihood_size(result: Record, wanted: bool | None) -> int:
    """How many terms the log likelihood has, or 0 if it is to be left out."""
    if wanted is False or not (wanted or result.target or result.annotations.observed):
        return 0
    try:
        terms = observed.log_likelihood(result, result.log_weights.argmax()[None])
    except Exception as error:  # the model's own code runs here, and the posterior does not need it
        if wanted:
            raise
        warn(f"The log likelihood is left out. {error}")
        return 0
    if wanted and not terms:
        raise PMCError(
            "This target has no log likelihood for each observation. Write the model in Pyro, or"
            " compare models by their evidence with `compare`."
        )
    return sum(each.numel() for each in terms.values())


def _num_draws(result: Record, n: int | None, width: int) -> int:
    count = len(result.log_weights)
    if n is None:
        ample = round(2 * result.ess) if is_weighted(result) else count
        n = max(_MIN_DRAWS, min(ample, _BUDGET // max(1, width))) // _CHAINS * _CHAINS
    n = whole_number("n", n)
    return n if is_weighted(result) else min(n, count)


def chain_rows(result: Record, n: int) -> Tensor:
    """The rows `[chain, draw]` of about `n` draws, in as many chains as ArviZ expects."""
    count, device = len(result.log_weights), result.log_weights.device
    if not is_weighted(result):
        chains = result.num_chains
        length = count // chains
        kept = min(length, -(-n // chains))
        steps = torch.arange(kept, device=device) * length // kept
        rows = steps * chains + torch.arange(chains, device=device)[:, None]
        # R-hat of short chains stays above 1.01 even when they agree, so they are joined end to
        # end, as for the nested R-hat of Margossian et al. That would hide those that disagree.
        if chains <= _CHAINS or not result.reliable:
            return rows
        return rows.flatten()[: rows.numel() // _CHAINS * _CHAINS].view(_CHAINS, -1)
    rows = equal_weight_rows(result, n)
    # Shuffled copies would pass for independent draws. Side by side, they show as autocorrelation,
    # and ArviZ's error becomes sqrt(Σ copies² (h - mean)²) / n: the true one, for any n.
    places = torch.randperm(count, device=device)[rows]
    if result.num_chains:
        places = rows % result.num_chains * count + rows
    parts = next(each for each in (_CHAINS, 2, 3, 5, 1) if n % each == 0)
    return rows[places.argsort()].view(parts, -1)


def _about_draws(result: Record, rows: Tensor, naming: Naming) -> dict[str, Group]:
    """The prior's density at each draw, and for Markov chains the whole density and the chain."""
    target, points, groups = result.target, result.particles[rows.flatten()], dict[str, Group]()

    def shaped(values: Tensor) -> Tensor:
        return values.unflatten(0, rows.shape)

    if isinstance(target, PyroTarget):
        for name, terms in target.pointwise_log_prior(points).items():
            if name in result.values:
                axes = naming.axes(name, result.values[name].shape[1:])[: terms.dim() - 1]
                groups.setdefault("log_prior", {})[naming.sites[name]] = shaped(terms), axes
    elif target is not None and (log_prior := target.log_prior(points)) is not None:
        groups["log_prior"] = {"unconstrained": (shaped(log_prior), [])}
    if result.num_chains:
        groups["sample_stats"] = {"markov_chain": (rows % result.num_chains, [])}
        if target is not None:
            groups["sample_stats"]["lp"] = shaped(target.log_prob(points)), []
    return groups


def _data_groups(
    data: observed.Table,
    tables: dict[str, observed.Table],
    sample_shape: torch.Size,
    naming: Naming,
) -> dict[str, Group]:
    """The groups that have an entry for each observation. ArviZ cannot skip masked ones: we do."""
    groups: dict[str, Group] = {}
    tables = tables | {"observed_data": {name: each[None] for name, each in data.items()}}
    terms = tables["log_likelihood"]
    for site in data | terms:
        parts = {group: table[site] for group, table in tables.items() if site in table}
        parts = {k: v[:, None] if v.dim() == 1 else v for k, v in parts.items()}
        shape = next(reversed(parts.values())).shape[1:]
        axes = naming.axes(site, shape)
        seen = ~next(v for k, v in parts.items() if k != "posterior_predictive").isnan().all(0)
        if seen.shape != shape[: seen.dim()]:  # one term for the whole site
            seen = seen.new_ones(())
        if not seen.any():
            continue
        if not seen.all():
            kept = seen.flatten().nonzero()[:, 0].numpy()
            ticks = axes[0].ticks[kept] if seen.dim() == 1 else kept
            axes = [Axis(naming.fresh(f"{site}_observed"), ticks), *axes[seen.dim() :]]
            parts = {group: part[:, seen] for group, part in parts.items()}
        for group, part in parts.items():
            own = axes[: part.dim() - 1]
            if [len(axis.ticks) for axis in own] != list(part.shape[1:]):
                part, own = part.flatten(1), []
                own.append(Axis(naming.fresh(f"{site}_term"), torch.arange(part.shape[1]).numpy()))
            part = part[0] if group == "observed_data" else part.unflatten(0, sample_shape)
            groups.setdefault(group, {})[naming.sites[site]] = part, own
    return groups


def _attributes(result: Record) -> dict[str, Any]:
    """Numbers and strings only, so that they survive `to_netcdf`."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "pareto_k", "num_evaluations")
    return {name: getattr(result, name) for name in numbers} | {
        "inference_library": "torchpmc",
        "method": result.method,
        "reliable": int(result.reliable),
        "reasons": " ".join(result.reasons),
        "improper_priors": ", ".join(result.improper_priors),
    }

"""The mixture of `sample` as a dict of Student-t components, and its first form.

Those named "defensive" are heavy-tailed and never fitted, which bounds the weights (Hesterberg
1995, "Weighted average importance sampling and defensive mixture distributions").
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...engine.start import broad_distribution
from ...kernels import Independent, KernelMixture
from ...kernels.blocks import Moves
from ...kernels.laws import Ellipse
from .. import tuning
from ..search.modes import Findings

Components = dict[str, tuple[Ellipse, float]]


def first_mixture(findings: Findings, earlier: KernelMixture | None, like: Tensor) -> Components:
    """A fitted and a defensive component at each mode, beside broad ones in case modes mislead."""
    dim = findings.spread.shape[1]
    parts = _on_modes(findings, min(300.0, 10.0 + 2 * dim), tuning.DEFENSIVE_WIDTH, earlier, like)
    if "mode0" in parts:
        (loc, tril, _), heavy = parts["mode0"][0], like.new_tensor(tuning.DEFENSIVE_DF)
        parts["halo"] = Ellipse(loc, tuning.HALO_WIDTH * tril, heavy), tuning.HALO_SHARE
    broad = broad_distribution(findings.spread.to(like), dim, like)
    parts["broad"] = Ellipse(broad.loc, broad.scale_tril, broad.df), tuning.BROAD_SHARE
    return parts


def globals_mixture(findings: Findings, earlier: KernelMixture | None, like: Tensor) -> Components:
    """Far draws of the globals cost many Newton steps, and the ladders have looked there."""
    df = max(tuning.MAX_FITTED_DF, findings.spread.shape[1])
    return _on_modes(findings, df, 2.0, earlier, like)


def _on_modes(
    findings: Findings, degrees: float, width: float, earlier: KernelMixture | None, like: Tensor
) -> Components:
    modes, dim = findings.modes.extend(findings.clusters), findings.spread.shape[1]
    # Laplace's masses are rough, so light modes get more than their estimate.
    shares = (findings.modes.log_masses.clamp_min(-1e300) / 2).softmax(0)
    shares = torch.cat([0.9 * shares + 0.1 / len(shares), findings.clusters.log_masses.softmax(0)])
    shares /= shares.sum()
    df, heavy = like.new_tensor(degrees), like.new_tensor(tuning.DEFENSIVE_DF)
    locs, trils = modes.points.to(like), triangular(modes.frames).to(like)
    defended = (modes.smooth & (modes.smooth.sum() <= tuning.MAX_DEFENDED)).tolist()
    parts: Components = {}
    for index, (loc, tril, share) in enumerate(zip(locs, trils, shares.tolist(), strict=True)):
        if usable(tril):
            parts[f"mode{index}"] = Ellipse(loc, tril, df), tuning.MODES_SHARE * share
            if defended[index]:
                wide = Ellipse(loc, width * tril, heavy)
                parts[f"defensive{index}"] = wide, tuning.DEFENSIVE_SHARE * share
    if earlier is not None:
        known = [part for part in components_of(earlier, dim).values() if part[1] > 0]
        for index, (ellipse, weight) in enumerate(known):
            own_df = df if ellipse.df is None else ellipse.df
            parts[f"earlier{index}"] = ellipse._replace(df=own_df), 2 * weight
    return parts


def is_defensive(name: str) -> bool:
    return name.startswith("defensive")


def components_of(mixture: KernelMixture, dim: int) -> Components:
    """The independent normal and Student-t components of a mixture, with their weights."""
    return {
        name: (ellipse, weight)
        for (name, kernel), weight in zip(
            mixture.named_kernels().items(), mixture.alpha.tolist(), strict=True
        )
        if isinstance(kernel, Independent) and (ellipse := kernel.law.ellipse(dim)) is not None
    }


def mixture_of(parts: Components) -> KernelMixture:
    kernels = {name: Independent(ellipse) for name, (ellipse, _) in parts.items()}
    return KernelMixture(kernels, [weight for _, weight in parts.values()])


def set_components(mixture: KernelMixture, parts: Components) -> None:
    kernels = {name: Independent(ellipse) for name, (ellipse, _) in parts.items()}
    mixture.set_kernels(kernels, [weight for _, weight in parts.values()])


def owners_of(mixture: KernelMixture, points: Tensor) -> Tensor:
    """For each point, the position of the fitted component most likely to have drawn it."""
    logs = mixture.batched(points.shape[1]).log_kernels(Moves(points))
    fitted = mixture.alpha.new_tensor([not is_defensive(name) for name in mixture.names])
    return (logs + (mixture.alpha * fitted).log()[:, None]).argmax(0)


def scale_trils(mixture: KernelMixture, dim: int) -> Tensor:
    return torch.stack([ellipse.scale_tril for ellipse, _ in components_of(mixture, dim).values()])


def triangular(frames: Tensor) -> Tensor:
    """The Cholesky factor of F Fᵀ, by QR, which keeps twice the digits."""
    lower = torch.linalg.qr(frames.mT, mode="r")[1].mT
    return lower * lower.diagonal(0, -2, -1).sign()[..., None, :]


def usable(tril: Tensor) -> bool:
    return bool(tril.isfinite().all() and (tril.diagonal() > 0).all())

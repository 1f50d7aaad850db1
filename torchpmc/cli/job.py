"""A config as a call of `sample` or `Trainer.fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ..core.errors import PMCError
from ..data.keys import REQUIRED, parameters, require, section
from ..kernels import KernelMixture
from ..results import Result
from ..sampling.sample import sample
from ..targets import PyroTarget
from ..targets.calling.digest import digest
from ..training.callback import Callback
from ..training.options import checked_callbacks
from ..training.trainer import Trainer
from .objects import Builder
from .target import build_target

_KEYS = ("seed", "target", "kernels", "weights", "initial", "trainer", "sample")
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


class Job:
    """Checks a config's keys, and fills in its defaults. `load` then runs the user's code."""

    def __init__(self, config: dict[str, Any]) -> None:
        toolkit = "kernels" in config or "trainer" in config
        self.name = "trainer" if toolkit else "sample"
        defaults = parameters(Trainer if toolkit else sample)[0]
        for key in config:
            if key in defaults and key not in _KEYS:
                raise PMCError(f"Unknown key {key!r}. Did you mean '{self.name}.{key}'?")
        self.config = section(config, "", _KEYS)
        require(["target", "kernels", "trainer"] if toolkit else ["target"], config, "")
        if (stray := "sample" if toolkit else "weights") in config:
            kind = "has kernels and runs the trainer" if toolkit else "has no kernels"
            raise PMCError(f"This config {kind}, so {stray!r} does not apply. Remove it.")
        defaults = {k: v for k, v in defaults.items() if k not in ("target", "initial")}
        given = section(config.get(self.name), self.name, defaults)
        require([key for key, value in defaults.items() if value is REQUIRED], given, self.name)
        options = defaults | {"dtype": "float64", "callbacks": []} | given
        if (seed := options.pop("seed")) is not None:
            if config.get("seed") not in (None, seed):
                raise PMCError(f"seed and {self.name}.seed differ. Keep only the first.")
            self.config["seed"] = seed
        self.config[self.name] = options

    def load(self, builder: Builder) -> None:
        self.options = builder.build(self.config[self.name], self.name)
        dtype = str(self.options["dtype"]).removeprefix("torch.")
        if dtype not in _DTYPES:
            raise PMCError(f"{self.name}.dtype must be float64 or float32, not {dtype!r}.")
        self.options["dtype"] = _DTYPES[dtype]
        self.target, self.arguments = build_target(self.config["target"], builder)
        # A Pyro target's own fingerprint covers its arguments.
        hidden = {} if isinstance(self.target, PyroTarget) else self.arguments.values
        self.digests = {f"the data for {name!r}": digest(value) for name, value in hidden.items()}
        self.initial = builder.build(self.config.get("initial"), "initial")
        if isinstance(self.initial, str):
            self.initial = Result.load(builder.path(self.initial, "initial"))
        self.proposal = None
        if self.name == "trainer":
            kernels = builder.build(self.config["kernels"], "kernels")
            self.proposal = KernelMixture(
                kernels, builder.build(self.config.get("weights"), "weights")
            )

    def noted(self, result: Result) -> Result:
        """`result` with the notes on its data."""
        return replace(result, notes=(*self.arguments.notes, *result.notes))

    def run(self, seed: int | None, callbacks: Sequence[Callback]) -> Result:
        own = checked_callbacks(self.options["callbacks"] or ())
        options = self.options | {"seed": seed, "callbacks": (*callbacks, *own)}
        if self.proposal is None:
            return sample(self.target, initial=self.initial, **options)
        return Trainer(**options).fit(self.target, self.proposal, self.initial)

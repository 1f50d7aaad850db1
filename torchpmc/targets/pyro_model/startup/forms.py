"""Deciding which of a model's arrays, lists and columns it should get as tensors.

Tensors are preferred, but never where they would change what a model that runs on its arguments
as given computes: NumPy's `std` divides by n and torch's by n - 1.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator

from torch import Tensor

from ....core.errors import PMCError
from ....core.randomness import seeded
from ..scoring.sites import site_value
from ..tracing.arguments import Form, Path
from ..tracing.program import Program
from . import diagnosis
from .discovery import NeedsDouble, lay_out

Forms = dict[Path, Form]

_MAX_TRIALS = 200  # each is one run of the model


def suitable_program(
    make: Callable[[Forms], Program], choices: dict[Path, tuple[Form, ...]]
) -> Program:
    """The program whose arguments are tensors wherever the model can take them."""
    errors: list[Exception] = []

    def scores(forms: Forms) -> dict[str, Tensor] | None:
        try:
            program = make(forms)
            with seeded(0, device=program.like.device), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "To copy construct")  # torch.tensor(argument)
                sites = lay_out(program, ())[1]
                with program.conditions():
                    values = {name: site_value(site).double() for name, site in sites.items()}
                    return values | diagnosis.scores(sites)
        except NeedsDouble:
            raise
        except Exception as error:
            errors.append(error)
            return None

    def agrees(forms: Forms) -> bool:
        found = scores(forms)
        if found is None or expected is None or found.keys() != expected.keys():
            return False
        return all(diagnosis.same(found[name], expected[name]) for name in found)

    preferred = {path: forms[0] for path, forms in choices.items()}
    if not choices:
        return make(preferred)
    trials = itertools.chain([dict.fromkeys(choices, Form.GIVEN)], _departures(preferred, choices))
    for forms in itertools.islice(trials, _MAX_TRIALS):
        if (expected := scores(forms)) is not None:
            break
    else:
        raise next((error for error in errors[1:] if isinstance(error, PMCError)), errors[1])
    if forms == preferred or agrees(preferred):
        return make(preferred)
    for path, form in preferred.items():
        if forms[path] is Form.GIVEN and agrees(forms | {path: form}):
            forms[path] = form
    return make(forms)


def _departures(preferred: Forms, choices: dict[Path, tuple[Form, ...]]) -> Iterator[Forms]:
    """All combinations of forms, by how many differ from the preferred ones."""
    for count in range(len(choices) + 1):
        for paths in itertools.combinations(choices, count):
            for forms in itertools.product(*(choices[path][1:] for path in paths)):
                yield preferred | dict(zip(paths, forms, strict=True))

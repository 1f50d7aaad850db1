"""Setting a joint density up with the short cuts that it is still allowed."""

from __future__ import annotations

import traceback
from functools import partial

from torch import Tensor

from ....core.errors import PMCError
from ..batching.branches import Branches
from ..batching.loops import hoist
from ..batching.recording import record
from ..batching.squares import collapse
from ..batching.tape import Tape
from ..batching.taped import Taped
from ..joint import Joint, Shortcut

_LIBRARIES = ("torch", "pyro", "torchpmc", "numpy", "scipy", "contextlib", "functools")


def arrange(joint: Joint) -> str | None:
    """Switch to the fastest path that `joint.shortcuts` allows, or say why it is the slow one."""
    joint.program.plain = Shortcut.FORMULAS not in joint.shortcuts
    joint.batched, joint.tape, joint.taped = False, None, None
    joint.compiler.give_up("a fast form of it differs from the model's own")
    joint.cost, joint.chunk_size = joint.model_cost, joint.model_chunk_size
    if Shortcut.BATCHING not in joint.shortcuts:
        return "In a batch it gives other densities than for one point at a time."
    try:
        tape = _tape(joint, joint.example)
    except PMCError:
        raise
    except Exception as error:
        if joint.writes_into_own:
            return _obstacle(error)
        if not joint.needs_buffers:
            joint.needs_buffers = True
            return arrange(joint)
        joint.writes_into_own = True
        # The last attempt makes data vary too, so what stops it may be no fault of the model's.
        return arrange(joint) and _obstacle(error)
    branches = Branches(tape, partial(_tape, joint)) if tape else None
    joint.forks = bool(branches and branches.forks)
    if tape is not None and Shortcut.TAPE in joint.shortcuts:
        joint.tape, joint.cost = branches, sum(tape.elements)
        joint.chunk_size = joint.fitting(len(tape.calls), joint.cost, max(tape.elements, default=1))
        if branches is not None and not joint.forks:
            joint.taped = Taped(branches.ways[0].results, joint.example)
    elif joint.forks:
        return "Its branches give other densities in a batch than for one point at a time."
    joint.batched = True
    return None


def _tape(joint: Joint, point: Tensor) -> Tape | None:
    function = joint.for_vmap(lambda row: {"log_prob": joint.at_point(row)})
    tape = record(function, point, joint.program.conditions())
    return hoist(collapse(tape)) if tape and Shortcut.REWRITES in joint.shortcuts else tape


def _obstacle(error: Exception) -> str:
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    reason = str(error).split(". ")[0].strip()[:200]
    if not places:
        return f"The cause is inside one of its distributions ({reason})."
    place = traceback.FrameSummary(*places[-1], name="")
    return f"The cause is at {place.filename}:{place.lineno}, `{place.line}` ({reason})."

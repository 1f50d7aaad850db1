"""`torchpmc init`."""

from __future__ import annotations

import shlex
from argparse import Namespace
from importlib.resources import files

from ...core.errors import PMCError
from ..session import Session

FILES = ("config.yaml", "model.py", "harvest.csv", "planned.csv")


def init(options: Namespace, session: Session) -> None:
    folder = options.dir
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise PMCError(f"{folder / taken[0]} exists already. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            (folder / name).write_bytes((files("torchpmc.cli.example") / name).read_bytes())
    except OSError as error:
        raise PMCError(f"Cannot write to {folder}: {error.strerror}. Name another.") from error
    config, out = (shlex.quote((folder / name).as_posix()) for name in (FILES[0], "run"))
    session.show(
        f"Wrote {', '.join(FILES)} to {folder}. Next:\n\n    torchpmc run {config} --out {out}"
    )

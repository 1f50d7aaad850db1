"""`torchpmc predict` and `torchpmc prior`."""

from __future__ import annotations

from argparse import Namespace

from ...core.errors import PMCError, whole_number
from ...results import plot_prior, spreadsheet
from ...results.prediction import prior_table
from ...targets import PyroTarget
from ...targets.description import Annotations
from .. import folder
from ..config import apply_overrides, read_config
from ..job import Job
from ..objects import Builder
from ..saved import SavedRun
from ..session import Session
from ..target import build_target
from ..wording import for_command_line
from .read import require_new


def predict(options: Namespace, session: Session) -> None:
    if options.out is not None:
        require_new(options.out)
    elif options.raw:
        raise PMCError("--raw writes every draw. Name a file for them with --out.")
    count, run = whole_number("--draws", options.draws, 2), SavedRun(options.dir)
    seed = run.result.seed if options.seed is None else whole_number("--seed", options.seed, 0)
    session.section = run.section
    result = run.with_model(session)
    found = result.predict(options.table, new_groups=options.new_groups, n=count, seed=seed)
    if options.raw:
        spreadsheet.write(options.out, found.draws | found.other_draws, Annotations())
    elif options.out is not None:
        found.to_csv(options.out)
    elif not found.draws:
        raise PMCError(repr(found))
    else:
        session.show(for_command_line(repr(found), run.section, phrases_only=True))
        return
    for note in found.notes:
        session.say(note)


def prior(options: Namespace, session: Session) -> None:
    config = read_config(options.config)
    original = folder.original_config(config, options.config)
    apply_overrides(config, options.overrides)
    config = Job(config).config
    target, inputs = build_target(config["target"], session.enter_context(Builder(original.parent)))
    session.one_based = inputs.data.one_based()
    if not isinstance(target, PyroTarget):
        raise PMCError("Only a Pyro model says how data arise. Give the config a target.model.")
    seed = config.get("seed") if options.seed is None else options.seed
    draws = target.prior_predictive(whole_number("--draws", options.draws, 2), seed)
    session.show("\n".join([prior_table(draws), *(f"Note: {note}" for note in inputs.notes)]))
    if options.out is not None:
        plot_prior(target, options.out, draws=draws)
        session.say(f"Saved the picture to {options.out / 'prior.png'}.")

"""The library's messages in the command line's words: flags and config keys, not Python."""

from __future__ import annotations

import re
import sysconfig
import traceback
from collections.abc import Mapping
from pathlib import Path

from ..core.errors import PMCError

_SHARED = ("device", "dtype", "chunk_size", "on_nan", "reuse", "callbacks")
SECTION_KEYS = {
    "sample": (
        "ess",
        "max_evaluations",
        "max_seconds",
        "method",
        "globals",
        "search_effort",
        "evidence",
        "compile",
    ),
    "trainer": (
        "num_particles",
        "max_iterations",
        "weighting",
        "adaptation",
        "resampling",
        "effects",
    ),
}
_FLAGS = {"initial": "--initial", "seed": "--seed", "names": "--names", "n": "--draws"}
_FLAGS |= {"new_groups": "--new-groups"}
_FLAGS |= {"periodic": "--target.periodic", "vectorized": "--target.blackbox.vectorized"}
_PHRASES = {
    r"\b([Rr]aise) the budget\b(?! \()": r"\1 the budget (--sample.max_evaluations)",
    r"Resume it from its checkpoint": "Continue it with --resume",
    r"\bUse Trainer with\b": "Use the keys kernels and trainer, with",
    r"\bweighted=True writes(.*)`n` or `weighted`": r"--weighted writes\1--draws or --weighted",
    r"\bresult\.predictive\(n\), or for chosen rows from \S+": "torchpmc predict.",
    r"\bperiodic=\{[^}]*\}": "`periodic: {phase: [0, 6.283185307179586]}`",
    r"\bto_dataframe\(\) has all": "--out FILE writes them all",
    r"\bTheir draws are in other_draws": "--raw writes their draws as they are",
    r"\bwith evidence=True\b": "with --sample.evidence true",
    r"\bwith loo=True\b": "with --loo",
    r"\bnumber of groups as an argument\b": r"\g<0>, with {count: ARGUMENT} under target.args",
    r"\bpass them as text or as a category, as in column\.astype\(\S+\)": "give the argument"
    " `dtype: category` under target.args",
    r"^n must be": "--draws must be",
    r"^prior must give": "--prior must give",
}
_ARGUMENT = re.compile(
    r"""`(\w+)`|(?<![\w.])`?(\w+)=(?:torch\.)?("\w+"|\[[^]]*\]|\w+(?:\.\d+)?)`?"""
    r"|^(\w+)(?= must be| needs| '.*' is not)"
)


def for_command_line(message: str, section: str, phrases_only: bool = False) -> str:
    """`message` with the arguments of `sample` or `Trainer` as overrides of that section.

    >>> for_command_line('Lower `ess`, or use dtype=torch.float32 or method="mixture".', "sample")
    'Lower --sample.ess, or use --sample.dtype float32 or --sample.method mixture.'
    """
    flags = _FLAGS | {key: f"--{section}.{key}" for key in (*_SHARED, *SECTION_KEYS[section])}

    def flag(match: re.Match[str]) -> str:
        quoted, assigned, value, subject = match.groups()
        if (name := quoted or assigned or subject) not in flags or (subject and name in _FLAGS):
            return match[0]
        if re.search(r"\w\([^)]*$|\n +.*\Z", match.string[: match.start()]):  # the user's code
            return match[0]
        if value and value[0] == "[":
            return f"{flags[name]} '{value.replace(chr(39), '').replace(chr(34), '')}'"
        plain = value and {"True": "true", "False": "false", "None": "null"}.get(value, value)
        return f"{flags[name]} {plain.strip(chr(34))}" if plain else flags[name]

    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    return message if phrases_only else _ARGUMENT.sub(flag, message)


def explanation(error: BaseException, section: str, one_based: Mapping[str, int]) -> str | None:
    """A message for a user's mistake, or None for what must be a bug of this package."""
    hint = _index_hint(error, one_based)
    if isinstance(error, PMCError):
        return f"{for_command_line(str(error), section)} {hint}".rstrip()
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}."
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = (str(Path(__file__).parents[1] / "_")[:-1], "<", *libraries)
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    if not frames:
        return f"{error}. Check that path." if isinstance(error, OSError) else None
    cause, last = str(error).partition("\n")[0], frames[-1]
    hint = f"{hint} Add --debug for the full trace.".lstrip()
    place = f"{last.filename}, line {last.lineno}"
    return f"{place}: {type(error).__name__}: {cause}\n    {last.line}\n{hint}"


def one_based_hint(name: str, highest: int) -> str:
    return (
        f"The codes in {name!r} run from 1 to {highest}, but indices start at 0. Set"
        f" target.args.{name} to {{dtype: category}}, which renumbers them."
    )


def _index_hint(error: BaseException, one_based: Mapping[str, int]) -> str:
    text = f"{error} {error.__cause__ or ''}"
    if "used as indices" in text or "valid indices" in text:
        return "Data used as an index needs `dtype: category` or `dtype: int` under target.args."
    if re.search("out of (bounds|range)|support", text) and one_based:
        named = [name for name, top in one_based.items() if f"index {top} " in text]
        if named or "support" not in text or "Categorical" in text:
            return " ".join(one_based_hint(name, one_based[name]) for name in named or one_based)
    return ""

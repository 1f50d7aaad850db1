"""Reading a YAML config into plain values, strictly and within limits."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import PMCError
from ..data.keys import section
from ..data.text import read_text

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 256_000, 32, 200_000
_TYPOGRAPHY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u3000": " ", "\u200b": "", "“": '"', "”": '"', "„": '"'}
    | {"‘": "'", "’": "'", "−": "-", "–": "-"}
)
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """YAML with numbers as people write them: 1e4 is one, 010 is ten, and 1:30 is none."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.extents: dict[int, tuple[int, int]] = {}  # values and depth, with aliases expanded

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias, mark = self.check_event(yaml.AliasEvent), self.peek_event().start_mark
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _problem(f"it nests deeper than {MAX_DEPTH} levels", mark)
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        if not is_alias:
            parts = [] if isinstance(node, yaml.ScalarNode) else node.value
            if isinstance(node, yaml.MappingNode):
                parts = [part for pair in parts for part in pair]
            elif isinstance(node, yaml.SequenceNode) and node.flow_style:
                _refuse_decimal_commas(node)
            sizes, depths = zip((0, 0), *(self.extents[id(part)] for part in parts), strict=True)
            self.extents[id(node)] = 1 + sum(sizes), 1 + max(depths)
        size, depth = self.extents.get(id(node), (0, MAX_DEPTH + 1))  # unknown: it holds itself
        if depth > MAX_DEPTH:
            raise _problem(f"its aliases nest deeper than {MAX_DEPTH} levels", mark)
        if size > MAX_VALUES:
            raise _problem(f"it holds over {MAX_VALUES:,} values; use a data file", mark)
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                raise _problem(f"the key {key.value!r:.40} is repeated or no name", key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self._value_of(key.value, value) for key, value in node.value}

    def _value_of(self, key: str, node: Any) -> Any:
        """A number in quotes is still a number, except where a name is expected."""
        if isinstance(node, yaml.ScalarNode) and key not in ("column", "encoding", "file"):
            tag = self.resolve(yaml.ScalarNode, node.value, (True, False))
            if tag in (_TAG + "int", _TAG + "float"):
                node = yaml.ScalarNode(tag, node.value)
        return self.construct_object(node, deep=True)


_Loader.yaml_implicit_resolvers = {
    first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, _pattern in (
    ("int", r"[-+]?\d{1,100}(_\d{3})*$"),
    ("float", r"[-+]?(\d+(_\d{3})*\.?\d*|\.\d+)([eE][-+]?\d+)?$|[-+]?\.inf$"),
):
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_config(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    config = section(parse(text.content, str(path)), "")
    if text.guessed and not repr(config).isascii():
        raise PMCError(
            f"{path} is in an unknown code page and has accented names. Save it as UTF-8."
        )
    return config


def parse(text: str, source: str) -> Any:
    try:
        return yaml.load(text.translate(_TYPOGRAPHY).expandtabs(4), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cure = "Indent with spaces, not tabs." if "\t" in text else "Mend the YAML there."
        raise PMCError(f"{source}{line}: {error.problem}. {cure}") from error
    except (yaml.YAMLError, ValueError, TypeError) as error:
        raise PMCError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error


def apply_overrides(config: dict[str, Any], words: list[str]) -> None:
    """Set `--section.key VALUE` or `--section.key=VALUE`. A number picks an item of a list."""
    remaining = iter(words)
    for word in remaining:
        flag, equals, text = word.partition("=")
        value = text if equals else next(remaining, None)
        if not flag.startswith("--") or value is None:
            raise PMCError(f"Cannot use {word!r}. Write an override as --sample.ess 2e4.")
        target = config.get("target")
        data = target.get("data") if isinstance(target, dict) else None
        if flag.startswith("--target.data.") and isinstance(data, str):  # short for {file: ...}
            config.update(_with(config, ["target", "data"], {"file": data}, flag))
        config.update(_with(config, flag[2:].split("."), parse(value, flag), flag))


def _with(place: Any, keys: list[str], value: Any, flag: str) -> Any:
    """A changed copy, as an alias may share the original with another key."""
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if isinstance(place, list) and key.isdecimal() and int(key) < len(place):
        return [_with(x, rest, value, flag) if i == int(key) else x for i, x in enumerate(place)]
    if (place is not None and not isinstance(place, dict)) or len(keys) > MAX_DEPTH:
        raise PMCError(f"{flag} does not fit the config, which has {place!r:.40} above {key!r}.")
    return {**(place or {}), key: _with((place or {}).get(key), rest, value, flag)}


def _refuse_decimal_commas(node: yaml.SequenceNode) -> None:
    """[1,5, 2,5] may be two numbers or four."""
    pairs = list(zip(node.value, node.value[1:], strict=False))
    numeric = all(isinstance(item, yaml.ScalarNode) for item in node.value)
    same_line = [(a, b) for a, b in pairs if numeric and a.end_mark.line == b.start_mark.line]
    tight = [(a, b) for a, b in same_line if b.start_mark.index - a.end_mark.index == 1]
    for first, second in tight:
        digits = first.value[-1:].isdigit() and second.value[:1].isdigit()
        padded = re.match(r"0\d", second.value)
        if digits and "." not in first.value and (len(tight) < len(same_line) or padded):
            raise _problem(
                f"{first.value},{second.value} may be one number or two; write decimals with a"
                " point, and put a space after each comma",
                first.start_mark,
            )


def _problem(text: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=mark)

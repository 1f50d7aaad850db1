"""Installed fonts for the letters that matplotlib's own font lacks."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def add_fallbacks(figure: Figure) -> None:
    """Give each text of the figure the further font families that its letters need."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            own = _letters(font_manager.findfont(text.get_fontproperties()))
            lacking = sorted(set(map(ord, text.get_text())) - own - {ord("\n")})
            if families := dict.fromkeys(filter(None, map(_family_with, lacking))):
                text.set_fontfamily([*text.get_fontfamily(), *families])


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps
        if (font := FT2Font(path)).scalable and "Last" not in font.family_name:  # not Last Resort
            return frozenset(font.get_charmap())
    return frozenset()


@cache
def _family_with(letter: int) -> str | None:
    # Matplotlib's own list lacks the fonts that were installed after it.
    for path in _installed():
        if letter in _letters(path):
            if all(entry.fname != path for entry in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            return FT2Font(path).family_name
    return None


@cache
def _installed() -> list[str]:
    """Upright sans-serif fonts first."""
    paths = sorted(font_manager.findSystemFonts())
    return sorted(paths, key=lambda path: ("Bold" in path or "Italic" in path, "Sans" not in path))

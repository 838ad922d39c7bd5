"""Draw names in any script, with whichever installed fonts have their letters."""

import functools
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_JOINED = {"Arabic", "Hebrew", "Syriac", "Thaana", "Devanagari", "Bengali", "Gurmukhi", "Gujarati"}
_JOINED |= {"Oriya", "Tamil", "Telugu", "Kannada", "Malayalam", "Sinhala", "Khmer", "Myanmar"}
_FAMILIES = dict.fromkeys(("Han", "Hiragana", "Katakana", "Hangul", "Bopomofo"), "Noto Sans CJK")
_FAMILIES |= {"Common": "Noto Sans Symbols or Noto Emoji"}
_FAMILIES |= dict.fromkeys(("Latin", "Greek", "Cyrillic", "Inherited", "Unknown"), "Noto Sans")
_said: set[str] = set()


class FontWarning(UserWarning):
    """Some names in a figure cannot be drawn properly."""


def cover(figure: Any) -> list[str]:
    """Give each text in a figure the fonts that it needs, and return notes on what none can draw.

    The notes take the place of matplotlib's warnings, which come for each letter at each drawing.
    """
    from matplotlib import font_manager, ft2font
    from matplotlib.text import Text

    missing: set[str] = set()
    used: set[str] = set()
    for text in figure.findobj(lambda item: isinstance(item, Text)):
        if not text.get_text().isascii():
            used |= (letters := {c for c in text.get_text() if c.isprintable() and c > "~"})
            own = font_manager.findfont(text.get_fontproperties())
            families, left = _fallbacks(frozenset(letters - _letters(own)))
            missing |= left
            if families:
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    notes = [
        f"No installed font has these {script} characters, so figures show boxes for them. "
        f"Install a font that does, such as {_FAMILIES.get(script, f'Noto Sans {script}')}."
        for script in _scripts(missing)
    ]
    for letter in missing:
        warnings.filterwarnings("ignore", f"Glyph {ord(letter)} ", UserWarning)
    if not hasattr(ft2font, "__libraqm_version__"):
        notes += [
            f"This matplotlib cannot join or order {script} letters. Install version 3.11 or later."
            for script in _scripts(used)
            if script in _JOINED
        ]
    if notes:
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
    return [note.replace("these Common characters", "some symbols") for note in notes]


def warn_once(notes: Iterable[str]) -> None:
    """Warn of each note that this process has not yet given."""
    for note in notes:
        if note not in _said:
            _said.add(note)
            warnings.warn(note, FontWarning, stacklevel=3)


def _scripts(letters: set[str]) -> list[str]:
    from fontTools import unicodedata

    return sorted({unicodedata.script_name(unicodedata.script(letter)) for letter in letters})


@functools.cache
def _letters(path: str) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(map(chr, font.get_charmap())) if font.scalable else frozenset()


@functools.cache
def _installed() -> dict[str, str]:
    """Return each family's plainest file, with the sans-serif families first."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    # Matplotlib's list is made once, so it lacks any font that was installed since.
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    plain = [f for f in manager.ttflist if f.style == "normal" and "Last Resort" not in f.name]
    plain.sort(key=lambda f: ("Sans" not in f.name, "Mono" in f.name, f.name, f.weight != 400))
    files: dict[str, str] = {}
    for font in plain:
        files.setdefault(font.name, font.fname)
    return files


@functools.cache
def _fallbacks(wanted: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Return few families that between them have the letters, and the letters that none has."""
    families = []
    while wanted:
        files = _installed()
        best = max(files, key=lambda family: len(wanted & _letters(files[family])))
        if not wanted & _letters(files[best]):
            break
        families.append(best)
        wanted -= _letters(files[best])
    return families, wanted

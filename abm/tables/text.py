"""From the bytes of a file to clean text."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from abm import limits
from abm.errors import ScenarioError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜ\xa0‘’“”–—…°µ€×«»")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\ufeff]")


def read_bytes(path: Path, limit: int, fix: str) -> bytes:
    """Return a file's content, after checking that it is an ordinary file within `limit`."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ScenarioError("this is not a file. Give the path of one.")
        limits.require(status.st_size, limit, "bytes", fix)
        return path.read_bytes()
    except ScenarioError:
        raise
    except (FileNotFoundError, ValueError):
        raise ScenarioError("there is no such file. Check the path.") from None
    except OSError as error:
        raise ScenarioError(f"it cannot be opened: {error.strerror}. Check the path.") from None


def decode(raw: bytes, encoding: str | None = None, fix: str = "") -> tuple[str, list[str]]:
    """Return text with composed accents and plain line ends, and a note on any assumption.

    A byte-order mark wins over `encoding`. `fix` adds to the advice to save as UTF-8.
    """
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(raw)
    notes = []
    try:
        text = raw.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        text = raw.decode("cp1252", errors="replace")
        if chosen or not _looks_western(text):
            raise ScenarioError(
                f"line {line} is not in the encoding {chosen or 'UTF-8'}, and its code page cannot "
                f"be told. Save the file as UTF-8{fix}."
            ) from None
        sample = text[max(error.start - 10, 0) : error.start + 10]
        notes.append(f"read in the code page Windows-1252, so line {line} has {quoted(sample)}.")
    except (LookupError, ValueError):
        raise ScenarioError(
            f"unknown encoding {quoted(encoding)}. Use a name such as 'cp1250' or 'utf-8'."
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text), notes


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None


def _looks_western(text: str) -> bool:
    """Say whether text decoded as Windows-1252 has only the odd accented letter.

    Other scripts, and UTF-8 with a stray byte, give long runs or rare symbols instead.
    """
    runs = set(re.findall(r"[^\x00-\x7f]+", text))
    return all(
        len(run) <= 2 and set(run) <= _WESTERN and run[:-1] not in ("Ã", "Â") for run in runs
    )


def tidy(cell: str) -> str:
    """Return a cell without invisible characters, and with single spaces between its words."""
    return " ".join(_INVISIBLE.sub("", cell).split())


def folded(name: str) -> str:
    """Return a column's name without its case, spaces and joining marks, for matching."""
    return re.sub(r"[\s_.\-]+", "", name.casefold())

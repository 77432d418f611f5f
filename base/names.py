"""Users' text as folder names, sort keys and parts of messages."""

import difflib
import hashlib
import re
import unicodedata
from collections.abc import Iterable

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_PLAIN = re.compile(r"[a-z0-9]([a-z0-9._-]{0,62}[a-z0-9])?")


def safe_name(text: str) -> str:
    """Return a folder name for `text` that stays inside its parent on any system, and that no other text gets.

    Plain lower-case names are kept. Others get a digest after "~", which no plain name holds. That includes names
    with capitals, because Windows and macOS take `Job` and `job` for the same folder.
    """
    if _PLAIN.fullmatch(text) and not _DEVICES.fullmatch(text):
        return text
    stem = re.sub(r"[^A-Za-z0-9-]+", "_", text).strip("_-")[:40] or "name"
    return f"{stem}~{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:12]}"


def name_key(text: str) -> str:
    """Return a name without its case, accents, spaces and punctuation."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", text).casefold() if letter.isalnum())


def natural_key(text: str) -> tuple[list[str | int], str]:
    """Return a key that sorts "2V" before "10V"."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def listing(items: Iterable[object], show: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    texts = [str(item) for item in items]
    shown = ", ".join(repr(text if len(text) <= 60 else text[:57] + "...") for text in texts[:show])
    return shown if len(texts) <= show else f"{shown} and {len(texts) - show:,} more"


def nearest(wanted: str, choices: Iterable[str], show: int = 20) -> str:
    """Return a sentence that offers the closest choice, or lists the choices if none is close."""
    by_key = {name_key(choice): choice for choice in choices}
    close = difflib.get_close_matches(name_key(wanted), by_key, n=1)
    return f"Did you mean {by_key[close[0]]!r}?" if close else f"There are: {listing(by_key.values(), show)}."


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

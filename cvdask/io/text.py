"""Text files as editors and spreadsheets save them, read up to a limit; and atomic writes."""

import gzip
import json
import math
import os
import unicodedata
import uuid
import zlib
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from cvdask.core.errors import InputError

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""What editors and spreadsheets write. Among all code pages, a short table would be misread."""


def read_text(path: str, what: str, megabytes: int) -> str:
    """The file's text with Unix line ends, whatever its encoding. It may be gzipped."""
    limit = megabytes * 10**6
    try:
        too_large = Path(path).stat().st_size > limit
        with (gzip.open if path.lower().endswith(".gz") else open)(path, "rb") as file:
            data = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"The {what} file {path} {absence(path)}") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"The {what} file {path} can't be read ({cause}). Check it.") from None
    if too_large or len(data) > limit:
        raise InputError(
            f"The {what} file {path} is over the limit of {megabytes} MB. "
            "Check that it is the right file."
        )
    # Short tables mislead its statistics. Only wide text has NULs, and valid UTF-8 is no accident.
    found = from_bytes(data, threshold=math.inf, cp_isolation=_WIDE if 0 in data else _NARROW)
    best = min(found, key=lambda match: "utf_8" not in match.could_be_from_charset, default=None)
    text = str(best)
    if best is None or "\0" in text or text.startswith(("PK\3\4", "{\\rtf")):
        raise InputError(
            f"The {what} file {path} is not plain text. Save it as text, in UTF-8, "
            "or check that it is the right file."
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: Path, ignored: type[OSError] = FileNotFoundError) -> dict[str, Any]:
    """A file's JSON object; empty if it has none, is missing, or raises an `ignored` error."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError, RecursionError, ignored):
        return {}
    return content if isinstance(content, dict) else {}


def write_atomically(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, whole."""
    aside = path.with_name(f".{uuid.uuid4().hex}.unfinished")
    try:
        aside.write_bytes(content)
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON object, atomically."""
    write_atomically(path, (json.dumps(content, indent=1) + "\n").encode())


def absence(path: str | Path) -> str:
    """Why a file was not found, and the cure."""
    if os.path.islink(path):  # noqa: PTH114 (pathlib raises on some names.)
        return "is a link to nothing. In a DataLad data set, fetch it with `datalad get`."
    return "does not exist. Check its path."


def tidy(text: str) -> str:
    """Normalise text that looks the same: NFC, plain spaces, no padding."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").strip()


def has_controls(text: str) -> bool:
    """Whether text holds characters that a terminal would obey rather than show."""
    return any(unicodedata.category(character) in ("Cc", "Cs") for character in text)

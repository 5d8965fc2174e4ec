"""The one place where a user's text file is opened and decoded, and errors that name a line."""

import codecs
import contextlib
import gzip
import io
import itertools
import math
import os
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from orbit.errors import InputError

File: TypeAlias = str | os.PathLike[str]

_ENCODINGS = ["utf_8", "cp1252", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]
_NOT_TEXT = (
    "this is a binary file, or text in another encoding than UTF-8, -16, -32 or Windows-1252",
    "unpack it, or save it as plain text in UTF-8",
)
_PACKINGS = {b"\x1f\x8b": "gzip", b"\x1f\x9d": ".Z"}
_DOS_END_OF_FILE = "\x1a"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", re.ASCII)
_WIDE_FORM = re.compile("[\u00a0\u202f\uff01-\uff5e]")


class Place(NamedTuple):
    """A file, and the line in it where that is known."""

    path: Path
    line: int | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.line}" if self.line else str(self.path)

    def error(self, cause: str, fix: str = "download or export the file again") -> InputError:
        """Return the error to raise for a fault here."""
        return InputError(f"{self}: {cause}.\nFix: {fix}.")

    def number(self, text: str, name: str) -> float:
        """Read a finite number, with E or D before any exponent, or refuse it by its name."""
        numeral = (text := text.strip()).upper().replace("D", "E")
        if _NUMBER.fullmatch(numeral) and math.isfinite(value := float(numeral)):
            return value
        found = f"is {quote(text)}, which is not a number" if text else "is missing"
        raise self.error(f"{name} {found}", "correct the value, or download the file again")

    def numbers(self, words: Sequence[str], name: str = "a value") -> list[float]:
        """Read each word as a `number`."""
        with contextlib.suppress(ValueError):
            if math.isfinite(sum(values := list(map(float, words)))):
                return values
        return [self.number(word, name) for word in words]


Line: TypeAlias = tuple[Place, str]


def quote(text: str) -> str:
    """Show a short piece of a user's file safely in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def plain(text: str) -> str:
    """Undo the spaces, minus signs and wide digits that web pages and word processors put in."""
    if text.isascii():
        return text
    text = text.replace("\u2212", "-").replace("\u200b", "")
    return _WIDE_FORM.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)


def numbered_lines(path: Path, text: str) -> Iterator[Line]:
    """Yield each line that is not blank, without the spaces at its ends."""
    for number, line in enumerate(text.split("\n"), start=1):
        if line := line.strip():
            yield Place(path, number), line


def read_text(path: File, max_bytes: int) -> str:
    """Return a file's text with plain line ends, however it was saved.

    Reads UTF-8, UTF-16, UTF-32 and Windows-1252, and unpacks gzip and .Z. A file that is missing,
    empty, binary or longer than `max_bytes`, packed or not, raises `InputError`.
    """
    return "".join(text_blocks(path, max_bytes, block_bytes=max_bytes + 1))


def text_blocks(path: File, max_bytes: int, block_bytes: int = 1 << 20) -> Iterator[str]:
    """Yield `read_text` in blocks of whole lines. The first block tells the encoding."""
    file = Place(Path(path))
    blocks = _byte_blocks(file, max_bytes, block_bytes)
    first, rest, is_blank = next(blocks, b""), "", True
    is_cut = len(first) == block_bytes and b"\0" not in first  # Perhaps within a character.
    encoding = _encoding(file, first.rstrip(bytes(range(128, 256))) if is_cut else first)
    decode = codecs.getincrementaldecoder(encoding)("replace").decode
    for data, following in itertools.pairwise(itertools.chain([first], blocks, [b""])):
        text = rest + decode(data, not following)
        end = max(text.rfind("\n"), text.rfind("\r", 0, -2)) + 1 if following else 0
        text, rest = (text[:end], text[end:]) if end else (text.rstrip(_DOS_END_OF_FILE), "")
        if "\0" in text:
            raise file.error(*_NOT_TEXT)
        # Files joined with `cat` keep the byte-order mark of each part.
        text = text.replace("\ufeff", "")
        is_blank = is_blank and (not text or text.isspace())
        if "\r" in text:
            text = text.replace("\r\r\n", "\n") if "\r\r\n" in text[:10_000] else text
            text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
        yield text
    if is_blank:
        raise file.error("the file is empty", "download or save it again")


def _encoding(file: Place, data: bytes) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
    if not matches:
        raise file.error(*_NOT_TEXT)
    # The library ranks by likeness to prose, and so prefers "ÂµN/âˆšHz" to "µN/√Hz".
    return min(matches, key=lambda match: match.encoding != "utf_8").encoding


def _byte_blocks(file: Place, max_bytes: int, block_bytes: int) -> Iterator[bytes]:
    too_large = file.error(
        f"the file is larger than the limit of {max_bytes / 1e6:g} MB for its kind",
        "check that it is the right file, or cut it to the part that you need",
    )
    packing, size = None, 0
    try:
        if file.path.is_dir():
            raise file.error("this is a folder", "name a file in it")
        if file.path.stat().st_size > max_bytes:
            raise too_large
        with file.path.open("rb") as raw:
            packing = _PACKINGS.get(raw.peek(2)[:2])
            stream = _unpacked(raw, packing, max_bytes)
            while data := stream.read(block_bytes):
                if (size := size + len(data)) > max_bytes:
                    raise too_large
                yield data
    except InputError:
        raise
    except FileNotFoundError:
        raise file.error("no such file", "check the path") from None
    except (OSError, EOFError, ValueError, RuntimeWarning, zlib.error) as error:
        if packing:
            raise file.error(f"the {packing} data is damaged or cut short") from None
        cause = f"cannot be read ({getattr(error, 'strerror', error)})"
        raise file.error(cause, "check the path and its permissions") from None


def _unpacked(raw: io.BufferedIOBase, packing: str | None, max_bytes: int) -> io.BufferedIOBase:
    if packing == ".Z":
        from uncompresspy import LZWFile

        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            return io.BytesIO(LZWFile(io.BytesIO(raw.read())).read(max_bytes + 1))
    return gzip.GzipFile(fileobj=raw) if packing else raw

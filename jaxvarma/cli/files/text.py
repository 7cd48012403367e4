"""From a path to bytes, and from bytes to text in blocks of whole rows."""

import codecs
import contextlib
import gzip
import io
import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

from ...tables.errors import TableError
from ...tables.notes import Notes

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# In characters. The head settles the dialect and the role of each column. A block is
# large enough to keep a compiled parser busy, and small beside the data.
HEAD, BLOCK = 2**16, 2**23
# However long the lines are, the head has enough for a title, a header and some data.
HEAD_LINES = 40
# A quoted cell may hold line breaks, though not this many.
QUOTED_LINES = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Decoding leaves a byte that is not UTF-8 as a surrogate; this is its Windows meaning.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace")
    for byte in range(128, 256)
}


@contextlib.contextmanager
def opened(path: str) -> Iterator[tuple[bytes, IO[bytes]]]:
    """The first bytes of a file or of standard input, and a stream of all of them."""
    with contextlib.ExitStack() as stack:
        file = sys.stdin.buffer
        if path != "-":
            file = stack.enter_context(open(path, "rb"))
        start, file = peek(file)
        if start.startswith(b"\x1f\x8b"):
            start, file = peek(stack.enter_context(gzip.open(file)))
        yield start, file


def peek(file: IO[bytes] | gzip.GzipFile) -> tuple[bytes, IO[bytes]]:
    """The first bytes of a stream, and the stream with them put back."""
    start = file.read(1024)
    return start, io.BufferedReader(_Replay(start, file), 2**20)


def blocks(
    start: bytes, file: IO[bytes], encoding: str | None, notes: Notes
) -> Iterator[str]:
    """Decoded text in blocks of whole rows. The last is long enough for a footer."""
    block = ""
    for following in _decoded(start, file, encoding, notes):
        if block and len(following) >= min(HEAD, BLOCK):
            yield block
            block = ""
        block += following
    yield block


class _Replay(io.RawIOBase):
    """A stream with its first bytes put back, which a pipe cannot seek to."""

    def __init__(self, start: bytes, rest: IO[bytes] | gzip.GzipFile) -> None:
        self.start, self.rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        return self.start.readinto(buffer) or self.rest.readinto(buffer)  # pyright: ignore


def _decoded(
    start: bytes, file: IO[bytes], encoding: str | None, notes: Notes
) -> Iterator[str]:
    encoding = _unicode(start) or encoding
    errors = "strict" if encoding else "surrogateescape"
    text = io.TextIOWrapper(file, encoding or "utf-8", errors)
    size, lines = HEAD, HEAD_LINES
    try:
        while block := text.read(size):
            while lines and block.count("\n") < lines and (line := text.readline()):
                block += line
            block += text.readline()
            for _ in range(QUOTED_LINES * ('"' in block and block.count('"') % 2)):
                block += (line := text.readline())
                if line.count('"') % 2:
                    break
            if "\0" in block:
                raise TableError("This is not a text or Parquet file, nor a workbook.")
            yield block if block.isascii() else _repaired(block, notes)
            size, lines = BLOCK, 0
    except UnicodeError as error:
        raise TableError(
            f"The file is not valid {encoding} ({error}).",
            command="Name its encoding with --encoding.",
        ) from None


def _unicode(start: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes reveal, if any."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of a digit or a Latin letter is zero.
    for zeros, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if zeros.count(0) > len(start) / 4:
            return encoding
    return None


def _repaired(block: str, notes: Notes) -> str:
    try:
        block.encode()
    except UnicodeEncodeError:
        notes.add(
            "Not UTF-8: reading as Windows-1252. If names look wrong, set --encoding."
        )
        return block.translate(_WINDOWS)
    return block

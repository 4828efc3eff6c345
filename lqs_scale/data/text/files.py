"""The bytes of a CSV file of any size: its compression, its encoding, and where it can be cut between rows."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import charset_normalizer
from pyarrow import fs

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.data.storage.paths import Listed, reporting

BLOCK_BYTES = 2**23
"""The bytes that are read and parsed at a time. Their cells take a few times as much memory."""
_LONGEST_ROW = 2**26
"""A longer row is a quote that was never closed, or no table at all."""
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "big5", "cp949"]


class ByteRange(NamedTuple):
    """A run of whole rows: its offset and length in the file's text as UTF-8, its first line, and its rows."""

    offset: int
    length: int
    line: int
    rows: int = 0


@dataclass(frozen=True)
class TextFile:
    """A file of text, and how to decode it."""

    filesystem: fs.FileSystem
    listed: Listed
    gzipped: bool = False
    encoding: str = "utf-8"

    @staticmethod
    def of(
        filesystem: fs.FileSystem, info: fs.FileInfo, encoding: str | None, note: Callable[[str], None]
    ) -> "TextFile":
        """The file, with its compression detected, and its encoding unless that is given."""
        with reporting("read", info.path), filesystem.open_input_file(info.path) as stream:
            file = TextFile(filesystem, Listed.of(info), stream.read(2) == b"\x1f\x8b")
        return replace(file, encoding=encoding or _encoding(file, note))

    @property
    def path(self) -> str:
        """Its whole path."""
        return self.listed.path

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.path.rpartition("/")[2]

    @property
    def seekable(self) -> bool:
        """Whether a byte range can be read without all that comes before it."""
        return not self.gzipped and self.encoding == "utf-8"

    def raw(self) -> Iterator[bytes]:
        """Its bytes after unzipping, a block at a time."""
        with reporting("read", self.path), self.listed.open(self.filesystem) as stream:
            unzipped = gzip.GzipFile(fileobj=stream, mode="rb") if self.gzipped else stream
            try:
                yield from iter(lambda: unzipped.read(BLOCK_BYTES), b"")
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(
                    f"{self.name!r} is a damaged gzip file ({first_line(error)}); copy it again"
                ) from error

    def utf8(self) -> Iterator[bytes]:
        """Its text as UTF-8, a block at a time."""
        try:
            "".encode(self.encoding)  # Refuses the codecs that are not for text.
            for text in codecs.iterdecode(self.raw(), self.encoding):
                yield text.encode()
        except (LookupError, UnicodeError) as error:
            cause = f"as {self.encoding!r} ({first_line(error)})"
            raise InputError(f"cannot read {self.name!r} {cause}; set {option('encoding')}") from error

    def split(self, offset: int, line: int, delimiter: str) -> Iterator[tuple[ByteRange, bytes, bool]]:
        """Everything from `offset` on in runs of whole rows, each with whether it is the last."""
        pending = b""
        skip = offset
        for block in self.utf8():
            # If only blanks follow, the pending rows may be the last, and a footer is looked for among those.
            has_content = block.strip(b" \t\r\n\x1a\x00" + delimiter.encode())
            end = _last_row_end(pending, delimiter) if has_content else 0
            if end:
                yield ByteRange(offset, end, line), pending[:end], False
                offset = offset + end
                line = line + count_lines(pending[:end])
                pending = pending[end:]
            elif len(pending) > _LONGEST_ROW:
                raise InputError(f"the row at line {line} of {self.name!r} does not end; close its quote")
            pending = pending + block[skip:]
            skip = max(skip - len(block), 0)
        pending = pending.rstrip(b"\x1a\x00")
        yield ByteRange(offset, len(pending), line), pending, True

    def read(self, byte_ranges: Sequence[ByteRange]) -> Iterator[bytes]:
        """The text of each byte range. They must be in ascending order."""
        if not self.seekable:
            with closing(self.utf8()) as blocks:  # type: ignore[type-var]
                yield from _read_ranges(blocks, byte_ranges)
            return
        with reporting("read", self.path), self.listed.open(self.filesystem) as stream:
            yield from (stream.read_at(byte_range.length, byte_range.offset) for byte_range in byte_ranges)


def count_lines(text: bytes) -> int:
    """The line ends, whichever kind the text has."""
    return text.count(b"\n") or text.count(b"\r")


def _read_ranges(blocks: Iterator[bytes], byte_ranges: Iterable[ByteRange]) -> Iterator[bytes]:
    buffer = b""
    start = 0
    for byte_range in byte_ranges:
        while start + len(buffer) < byte_range.offset + byte_range.length:
            buffer += next(blocks)
        yield buffer[byte_range.offset - start : byte_range.offset + byte_range.length - start]
        buffer = buffer[byte_range.offset + byte_range.length - start :]
        start = byte_range.offset + byte_range.length


def _last_row_end(text: bytes, delimiter: str) -> int:
    """Just past the last line end that is outside quotes, or 0. A quote opens a value only at the start of a field."""
    inside_field = rb"[^%s\r\n]" % re.escape(delimiter.encode())
    closed = re.compile(rb'(?:[^"]++|(?<=%s)"|"(?:[^"]++|"")*+")*+' % inside_field)
    end = len(text)
    newline = b"\n" if b"\n" in text else b"\r"
    while True:
        end = text.rfind(newline, 0, end) + 1
        match = closed.match(text, 0, end) if b'"' in text else None
        if match is None or match.end() == end:
            return end
        end = match.end()


def _encoding(file: TextFile, note: Callable[[str], None]) -> str:
    """Detect the encoding. The whole file is looked at, since its first letter beyond ASCII may come anywhere."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    lines = 0
    accented = 0
    for number, block in enumerate(file.raw()):
        wide = _wide_encoding(block) if number == 0 else None
        if wide:
            return wide
        try:
            accented += len(block) - len(decoder.decode(block, len(block) < BLOCK_BYTES))
        except UnicodeDecodeError as error:
            lenient = block.decode(errors="replace")
            if accented + len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
                line = lines + block.count(b"\n", 0, error.start) + 1
                remedy = f"mend it or set {option('encoding')}"
                raise InputError(f"{file.name!r} is UTF-8 but for a stray byte in line {line}; {remedy}") from error
            guess = _code_page(block, error.start)
            remedy = f"if names or levels look wrong, set {option('encoding')}"
            note(f"{file.name!r} is not UTF-8 and is read as {guess}; {remedy}")
            return guess
        lines += block.count(b"\n")
    return "utf-8"


def _wide_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _code_page(content: bytes, first: int) -> str:
    # Digits tell nothing about a code page, and would drown the few words that do.
    some = content[max(first - 100, 0) : first + 2**20]
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*", some)))
    best = charset_normalizer.from_bytes(words or content, cp_isolation=_CODE_PAGES).best()
    # Accents scattered among ASCII letters fit many code pages; the Western one is much the commonest.
    scattered = sum(byte > 127 for byte in words) < 0.6 * len(words) or len(words) < 4
    western = scattered and not set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}
    return "cp1252" if western or best is None else best.encoding

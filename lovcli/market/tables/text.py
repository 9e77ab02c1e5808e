"""A file's bytes, unpacked within a size limit, and their text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from lovcli.errors import InputError
from lovcli.market.tables.limits import MEGABYTE, check_packing, check_size
from lovcli.market.tables.source import FileContent

ZIP = b"PK\x03\x04"
ASSUMED_CODE_PAGE = "cp1252"

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: Path | FileContent, max_megabytes: float) -> bytes:
    """The content of a file, or of the one file that a gzip, bzip2, xz or zip archive holds."""
    content = path.content if isinstance(path, FileContent) else read_file(path, max_megabytes)
    try:
        content = _unpack(content, path.name, max_megabytes)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise InputError(f"Cannot unpack {path.name} ({why}). Save or copy it again.") from None
    if not content or content.isspace():
        raise InputError(f"{path.name} is empty. Export it again.")
    return content


def read_file(path: Path, max_megabytes: float) -> bytes:
    """Byte for byte."""
    try:
        check_size(path.name, path.stat().st_size, max_megabytes)
        with path.open("rb") as stream:
            return _read_within(stream, path.name, max_megabytes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def detect_encoding(content: bytes, declared: str | None = None) -> str:
    """The encoding that the bytes mark, else the declared one, else the one that they suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if declared is not None:
        return declared
    # Latin letters in UTF-16 are zero in every other byte.
    for encoding, high_bytes in ("utf-16-le", content[1:400:2]), ("utf-16-be", content[:400:2]):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        if not content.isascii():
            content.decode("utf-8")
    except UnicodeDecodeError:
        return ASSUMED_CODE_PAGE
    return "utf-8"


def decode_text(content: bytes, encoding: str | None = None, source: str = "The file") -> str:
    """Text without its byte-order mark. `source` names the file in messages."""
    detected = detect_encoding(content, encoding)
    # Digits and ASCII names read alike in every code page, so a wrong guess at one can only
    # spoil the accents of a title or a comment.
    is_guess = encoding is None and detected == ASSUMED_CODE_PAGE
    try:
        text = content.decode(detected, errors="replace" if is_guess else "strict")
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {detected} text ({error}). Save it as UTF-8, or name its encoding "
            "with --set input.encoding=cp1252 or the like."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{source} holds binary data, not text. Save it as UTF-8 text.")
    return text


def _unpack(content: bytes, name: str, max_megabytes: float) -> bytes:
    packed = len(content)
    for magic, opener in _COMPRESSIONS.items():
        if content.startswith(magic):
            with opener(io.BytesIO(content)) as stream:
                content = _read_within(stream, name, max_megabytes, packed)
    return _unzip(content, name, max_megabytes, packed) if content.startswith(ZIP) else content


def _unzip(content: bytes, name: str, max_megabytes: float, packed: int) -> bytes:
    """The archive's only file. A workbook is a zip archive too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    check_size(name, size, max_megabytes)
    check_packing(name, size, packed)
    names = [each for each in archive.namelist() if not each.endswith("/")]
    if "[Content_Types].xml" in names:
        return content
    names = [each for each in names if not each.startswith("__MACOSX/")]
    if len(names) != 1 or names[0].lower().endswith((".zip", ".xlsx")):
        raise InputError(
            f"{name} is an archive, but not of one CSV or Parquet file. Unpack it, or save "
            "it as CSV or .xlsx."
        )
    with archive.open(names[0]) as stream:  # in pieces, since the size on record may be wrong
        return _read_within(stream, name, max_megabytes)


def _read_within(
    stream: IO[bytes] | io.BufferedIOBase, name: str, max_megabytes: float, packed: int = 0
) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(MEGABYTE):
        check_size(name, content.tell() + len(chunk), max_megabytes)
        content.write(chunk)
        if packed:
            check_packing(name, content.tell(), packed)
    return content.getvalue()

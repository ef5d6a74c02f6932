"""A text file's bytes, unpacked, and their encoding."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from expectations.errors import ExtractError
from tasks.ingest.readers import limits
from tasks.ingest.readers.source import damaged

CHUNK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "cp1252": "western European",
    "cp1250": "central European",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp1257": "Baltic",
    "cp874": "Thai",
    "cp932": "Japanese",
    "gb18030": "simplified Chinese",
    "cp950": "traditional Chinese",
    "cp949": "Korean",
    "cp850": "DOS",
    "mac_roman": "an old Mac",
}
# What other code pages look like when they are read as Windows' western one.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0àâäáãåæçéèêëîïíôöóõøœùûüúñßÀÂÄÁÅÆÇÉÈÊËÎÏÍÔÖÓØŒÙÛÜÚÑµ°²³±×·½¼€£§«»‘’“”„–—…®™]"
    r"|[^\x00-\x7f\xa0]{4}|[A-Za-z][²³±½¼€£§„…][a-z]|[a-z][À-Þ]|[À-ÿ]{2}[^\x00-\x7f]"
    r"|(^| )[^\x00-\x7f\xa0]{2,}( |$)"
)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    try:
        with (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
            yield file  # type: ignore[misc]
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise damaged(path, "gzip") from None


def find_encoding(path: Path, given: str | None) -> tuple[str, int]:
    """The encoding and the number of lines. The whole file is looked at, a piece at a time."""
    with unpacked(path) as file:
        start = file.read(4096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    stated = marked or given or _wide_encoding(start)
    if start.count(0) > len(start) / 20 and not stated:
        raise ExtractError(
            f"{path}: it is not a table in any known format. Export it as Parquet, CSV, xlsx,"
            " or from SPSS, Stata or SAS."
        )
    try:
        return stated or "utf-8", sum(
            text.count("\n") or text.count("\r") for text in _decoded(path, stated or "utf-8")
        )
    except UnicodeDecodeError:
        if stated:
            raise ExtractError(
                f"{path}: it is not valid {stated}. Export it again as UTF-8, or correct encoding"
                " under [reading] in the spec."
            ) from None
    return _code_page(path)


def _wide_encoding(start: bytes) -> str | None:
    for name, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > len(start) / 4 and not start[letters::2].count(0):
            return name
    return None


def _decoded(path: Path, encoding: str) -> Iterator[str]:
    decoder, size, packed = codecs.getincrementaldecoder(encoding)(), 0, is_gzipped(path)
    with unpacked(path) as file:
        while chunk := file.read(CHUNK):
            size += len(chunk)
            if packed:
                limits.check_gzipped(path, size)
            if b"\n" not in chunk and b"\r" not in chunk:
                advice = "Check that it is a table."
                limits.within(
                    path, len(chunk) + 1, limits.MAX_LINE_BYTES, "bytes in one line", advice
                )
            yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)


def _code_page(path: Path) -> tuple[str, int]:
    """The western code page where the text reads naturally in it. No other is guessed."""
    lines, words = 0, set[str]()
    for text in _decoded(path, "latin-1"):
        lines += text.count("\n") or text.count("\r")
        if len(words) < 5000:
            words.update(
                word
                for word in re.split(r"[\x00-\x20,;\"]+|(?<![\x80-\xff])\|", text)
                if not word.isascii()
            )
    sample = " ".join(sorted(words)).encode("latin-1")
    if not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252", lines
    # A few words fit many code pages, and a detector's favourite is often a wrong one.
    possible = [
        f"{page} for {what}" for page, what in _CODE_PAGES.items() if _decodes(sample, page)
    ]
    raise ExtractError(
        f"{path}: it is not UTF-8, and its code page cannot be told for certain. Export it as"
        " UTF-8, or put encoding = and the code page of its language under [reading] in the spec."
        f" Its bytes allow {', '.join(possible)}."
    )


def _decodes(sample: bytes, encoding: str) -> bool:
    try:
        sample.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True

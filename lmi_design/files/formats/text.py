"""Decode text as people's programs save it."""

import codecs


def decode(data: bytes) -> str:
    """Return text in the encoding that its start shows, with plain line ends.

    A byte that is no UTF-8 becomes one lone surrogate, so that lengths in bytes are kept.
    """
    encoding, start = "utf-8-sig", data[:200]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\x00")

"""Decode text in UTF-8, UTF-16 or UTF-32, with any line ends."""

import codecs

_SAMPLE_BYTES = 200  # the encoding is guessed from this many bytes


def decode(data: bytes) -> str:
    """Decode text in the encoding that its first bytes show, and make each line end a newline.

    A byte that is not valid UTF-8 becomes one lone surrogate, so that lengths in bytes are kept.
    """
    encoding, start = "utf-8-sig", data[:_SAMPLE_BYTES]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * start.count(0) > len(start):  # in UTF-16, every second byte of ASCII text is zero
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\x00")

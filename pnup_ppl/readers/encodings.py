"""Turn the bytes of a table into text."""

from __future__ import annotations

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
"""The last is Excel's on a Western Windows. A short file cannot tell it from other code pages."""


def decoded(content: bytes) -> str:
    """What is no text comes back empty."""
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    best = matches.best()
    if best is not None and best.encoding == "cp1252":  # Any UTF-8 can pass for that too.
        best = next((match for match in matches if match.encoding == "utf_8"), best)
    return "" if best is None else str(best).removeprefix("\ufeff")

"""Where XLA puts the arguments of a custom call, according to the C header that jaxlib ships."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

KNOWN_VERSIONS = frozenset((0, minor) for minor in range(3, 7))
"""The header gives the place of each field, but not its meaning. That is the same in these."""

_SCALARS = {"size_t": np.uintp, "int64_t": np.int64}
"""Each other field that we pass is a pointer, a struct, or an enum or an integer of 32 bits."""


class Layout(NamedTuple):
    """The version of the interface, and offsets in bytes."""

    version: tuple[int, int]
    extension: int
    arguments: int
    results: int
    """These three are in the call frame."""
    extension_type: int
    metadata: int
    """These two are in an extension, which asks for the version if it has the `metadata_type`."""
    metadata_type: int
    major: int
    minor: int
    """These two are in the metadata."""
    data: int
    dimensions: int
    """These two are in a buffer."""


@functools.cache
def layout() -> Layout | None:
    """Return the layout, unless the header is missing or has a version that we do not know."""
    path = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not path.is_file():
        return None
    header = re.sub(r"//.*", "", path.read_text(encoding="utf-8"))
    numbers = dict(re.findall(r"XLA_FFI_(API_M\w+|Extension_Metadata)[ =]+(\d+)", header))
    version = int(numbers.get("API_MAJOR", -1)), int(numbers.get("API_MINOR", -1))
    if version not in KNOWN_VERSIONS:
        return None
    offset = functools.partial(_offset, dict(re.findall(r"struct (\w+) \{([^}]*)\}", header)))
    return Layout(
        version=version,
        extension=offset("CallFrame", "extension_start"),
        arguments=offset("CallFrame", "args", "args"),
        results=offset("CallFrame", "rets", "rets"),
        extension_type=offset("Metadata_Extension", "extension_base", "type"),
        metadata=offset("Metadata_Extension", "metadata"),
        metadata_type=int(numbers["Extension_Metadata"]),
        major=offset("Metadata", "api_version", "major_version"),
        minor=offset("Metadata", "api_version", "minor_version"),
        data=offset("Buffer", "data"),
        dimensions=offset("Buffer", "dims"),
    )


def _offset(bodies: dict[str, str], struct: str, *path: str) -> int:
    def type_of(declared: str) -> Any:
        if "*" in declared:
            return np.uintp
        if declared not in bodies:
            return _SCALARS.get(declared, np.int32)
        fields = re.findall(r"\s*([^;]*?)\s*(\w+);", bodies[declared])
        return np.dtype([(name, type_of(kind)) for kind, name in fields], align=True)

    outer, offset = type_of(f"XLA_FFI_{struct}"), 0
    for name in path:
        outer, within = outer.fields[name]
        offset += within
    return offset

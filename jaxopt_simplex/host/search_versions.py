"""Bringing the entries of an older `Search` file up to the present version.

These steps describe files that exist, so they never change, and they use nothing else of this
package. Of `state/` they read only what was the search's own record, and no method's arrays.
"""

import math
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The header and the entries as the newest version has them."""
    for step in (_to_version_2, _to_version_3)[header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays


def _to_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 had no constraints, and kept only its best evaluation."""
    fun = arrays["plain/fun"]
    rows = int(np.isfinite(fun))
    added = {"plain/values": fun[None][:rows], "state/repeats_from": np.array(-1, np.int32)}
    added["state/table/constraints"] = np.zeros((rows, 0), fun.dtype)
    for leaf in _leaves(header):
        added[f"plain/told{leaf}"] = arrays[f"plain/x{leaf}"][None][:rows]
    return header | {"version": 2, "constraints": 0}, arrays | added


def _to_version_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 2 kept a part of its record among the private state."""
    moved = {
        "plain/nfev": "state/nfev",
        "plain/constraints": "state/table/constraints",
        "plain/constraints_at_x": "state/best/constraints",
        "plain/repeats_from": "state/repeats_from",
    }
    new = {name: array for name, array in arrays.items() if not name.startswith("state/")}
    new |= {name: arrays[old] for name, old in moved.items()}
    stacks = {"x": "state/best/point", "asked": "state/pending", "told": "state/table/points"}
    for leaf, part in _leaves(header).items():
        start = arrays[f"state/start{leaf}"][0]
        if part["kind"] != "Choice":
            new[f"plain/start{leaf}"] = start
            continue
        # Two options may have one text, so the index comes from the point's coordinate.
        new[f"indices/start{leaf}"] = start
        column, unit = _column(header, arrays, leaf), _unit(len(part["options"]))
        for name, points in stacks.items():
            new[f"indices/{name}{leaf}"] = np.round(arrays[points][..., column] * unit)
    return header | {"version": 3}, new


def _leaves(header: Header) -> dict[str, Any]:
    return {name.removeprefix("domain"): part for name, part in header["domain"].items()}


def _unit(options: int) -> int:
    """What version 2 divided the index of an option by."""
    return int(2 ** math.floor(math.log2(options * 2**0.5)))


def _column(header: Header, arrays: Arrays, wanted: str) -> int:
    """Where version 2 put a part's coordinate: parts of one kind stood together."""
    groups: dict[Any, list[str]] = {}
    parts = _leaves(header)
    for leaf, part in parts.items():
        kind: Any = part["kind"] in ("Integer", "Choice")
        if part["kind"] == "Simplex":
            capped = bool(np.isfinite(arrays[f"domain{leaf}/upper"]).any())
            kind = *part["shape"], capped, part["max_nonzero"], "min_if_used" in part
        groups.setdefault(kind, []).append(leaf)
    order = [leaf for members in groups.values() for leaf in members]
    return sum(math.prod(parts[leaf]["shape"]) for leaf in order[: order.index(wanted)])

"""The file that a `Search` is saved in: a NumPy archive of named arrays, with no pickle.

Every later release must read its `Record`, which is in `plain/` and `indices/`. To change those
or the header, raise `VERSION` and add a step to `search_versions`. The arrays in `state/` carry no
promise: they are used only by the release and the settings that wrote them, if they still fit.
"""

import hashlib
import io
import json
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jax
import numpy as np

from ..core.arrays import PyTree
from ..core.checks import float_dtype
from ..domains.choice import Choice
from ..domains.declare import Box, Domain, Integer, Simplex
from ..domains.product import parts_of
from ..domains.values import as_object
from ..tasks.constraints import Bounds
from . import search_disk
from .search_versions import Arrays, Header, upgraded

FORMAT = "jaxopt_simplex.Search"
VERSION = 3
#: The fields of a record that hold an x, or a stack of them.
_POINTS = ("told", "asked", "x", "start")

#: What this process knows of files: since when it has run, those that it has loaded, and the
#: checksum that each had when it last loaded or saved it.
_BEGAN = time.time()
_loaded: set[Path] = set()
_seen: dict[Path, str] = {}


class Settings(NamedTuple):
    """What a `Search` was created with."""

    bounds: Bounds | None
    domain: PyTree
    batch_size: int
    maximize: bool
    max_evals: Any
    f_target: Any


class Record(NamedTuple):
    """What a file promises, in the user's units. Here x is all floats, and a choice is an index."""

    told: PyTree
    values: np.ndarray
    constraints: np.ndarray
    nfev: Any  # more than the rows, if some were lost
    asked: PyTree
    x: PyTree
    fun: np.ndarray
    constraints_at_x: Any
    start: PyTree
    repeats_from: Any  # under noise, the first row that measures x afresh; or -1


class Contents(NamedTuple):
    """A file, as one `Search` reads it."""

    record: Record
    same_limits: bool  # of the domain and the constraints
    state: Arrays  # empty unless this release wrote it, with these limits and this batch size

    def state_like(self, like: PyTree) -> PyTree:
        """The private state, if it has the structure, the shapes and the types of `like`."""
        wanted = _named("state", like)
        kinds = [{n: (a.shape, a.dtype) for n, a in own.items()} for own in (wanted, self.state)]
        if kinds[0] != kinds[1]:
            return None
        return jax.tree.unflatten(jax.tree.structure(like), [self.state[name] for name in wanted])


def save(path: str | os.PathLike[str], search: Settings, record: Record, state: PyTree) -> None:
    """Write a file, unless that would wipe out what another writer has told it."""
    identity, arrays = _describe(search)
    limits = {name: getattr(search, name) for name in ("max_evals", "f_target")}
    arrays |= _named("limits", limits) | _named("state", state)
    for name, value in record._asdict().items():
        arrays |= _named(f"plain/{name}", plain(search.domain, value) if name in _POINTS else value)
        if name in _POINTS:
            pairs = zip(_parts(search.domain).items(), jax.tree.leaves(value), strict=True)
            arrays |= {f"indices/{name}{at}": a for (at, p), a in pairs if isinstance(p, Choice)}
    header = json.dumps({"format": FORMAT, "version": VERSION, "release": _release(), **identity})
    arrays = {name: np.asarray(array) for name, array in arrays.items()} | {"header": _text(header)}
    archive, checksum, target = io.BytesIO(), _checksum(arrays), Path(path).resolve()
    np.savez(archive, checksum=_text(checksum), **arrays)  # type: ignore[arg-type]
    search_disk.replace(target, archive.getvalue(), lambda: _refuse_loss(target, arrays))
    _seen[target] = checksum


def load(path: str | os.PathLike[str], search: Settings) -> Contents:
    """The contents of a file of any version, if this search can carry them on."""
    header, arrays, checksum = _read(Path(path))
    identity, limits = _describe(search)
    places = _compare(path, header, identity)
    for name, limit in limits.items():
        if name.endswith("/total") and not np.array_equal(arrays[name], limit):
            raise ValueError(
                f"{path} was saved by a Search with another domain: {name} differs. "
                "Create the Search as it was."
            )
    fields = {}
    for name in Record._fields:
        if name not in _POINTS:
            fields[name] = arrays[f"plain/{name}"]
            continue
        leaves = (
            places[at][np.nan_to_num(arrays[f"indices/{name}{at}"]).astype(int)]
            if at in places
            else arrays[f"plain/{name}{at}"]
            for at in _parts(search.domain)
        )
        floats = (np.asarray(leaf, identity["precision"]) for leaf in leaves)
        fields[name] = parts_of(search.domain)[1].unflatten(floats)
    same = header["domain"] == identity["domain"]
    same &= all(np.array_equal(arrays[name], a, equal_nan=True) for name, a in limits.items())
    exact = same and (header.get("release"), header["batch_size"]) == (
        _release(),
        search.batch_size,
    )
    state = {name: a for name, a in arrays.items() if exact and name.startswith("state/")}
    _loaded.add(target := Path(path).resolve())
    _seen[target] = checksum
    return Contents(Record(**fields), same, state)


def _compare(path: Any, header: Header, identity: Header) -> dict[str, np.ndarray]:
    """Refuse the file of another problem. For each `Choice`, give where its options are now."""
    places, layout = {}, dict(header["domain"])
    for name, part in identity["domain"].items():
        old, new = layout.get(name, {}).get("options"), part.get("options")
        if old is None or new is None:
            continue
        # As text, since 1, 1.0 and True are three options.
        old, new = ([json.dumps(label) for label in own] for own in (old, new))
        if old == new[: len(old)]:
            order = list(range(len(old)))
        elif all(old.count(label) == new.count(label) == 1 for label in old):
            order = [new.index(label) for label in old]
        else:
            continue
        places[name.removeprefix("domain")] = np.array(order)
        layout[name] = layout[name] | {"options": part["options"]}
    found = header | {"domain": layout}
    mends = {"precision": " Set jax_enable_x64 and the domain's dtype as they were."}
    for name in ("precision", "domain", "maximize", "constraints"):
        if json.dumps(found[name], sort_keys=True) != json.dumps(identity[name], sort_keys=True):
            raise ValueError(
                f"{path} was saved by a Search with another {name}: {found[name]!r:.200}, not "
                f"{identity[name]!r:.200}.{mends.get(name, ' Create the Search as it was.')}"
            )
    return places


def _refuse_loss(path: Path, new: Arrays) -> None:
    """Raise if the file holds evaluations that `new` lacks, unless this is a fresh start."""
    try:
        (_, old, checksum), modified = _read(path), path.stat().st_mtime
    except (FileNotFoundError, ValueError):
        return
    known = checksum == _seen[path] if path in _seen else modified < _BEGAN
    if known and (path not in _loaded or not new["plain/nfev"]):
        return

    def kept(name: str) -> bool:
        ours = new[name][: len(old[name])] if name in new else None
        return ours is not None and np.array_equal(old[name], ours, ours.dtype.kind == "f")

    columns = (name for name in old if name.startswith(("plain/told", "plain/values")))
    if len(old["plain/values"]) and not all(map(kept, columns)):
        raise ValueError(
            f"{path} holds evaluations that this state lacks, so it was not replaced: another "
            "process seems to save to it too. A Search has one writer. For several, use an Optuna "
            "study on a shared storage with jaxopt_simplex.optuna.Sampler. To keep both, load the "
            "file and tell it your new runs; to discard the file's, delete it first."
        )


def _release() -> str:
    return str(sys.modules[__name__.partition(".")[0]].__version__)


def _parts(domain: PyTree) -> dict[str, Domain]:
    """The parts of a domain, by what follows the name of an x in the names of its entries."""
    return _named("", domain)


def plain(domain: PyTree, x: PyTree) -> PyTree:
    """x in the user's units, with options that are not numbers as text."""

    def leaf_of(part: Domain, leaf: Any) -> Any:
        if isinstance(part, Choice) and not part._numeric:
            return np.array([str(_label(option)) for option in part.options])[
                np.nan_to_num(leaf).astype(int)
            ]
        if isinstance(part, Choice):
            return np.array(part._objects().tolist())[np.nan_to_num(leaf).astype(int)]
        return as_object(part, leaf)

    parts, structure = parts_of(domain)
    return structure.unflatten(map(leaf_of, parts, map(np.asarray, structure.flatten_up_to(x))))


def _label(option: Any) -> Any:
    """An option in JSON that is the same in another process, as an address would not be."""
    if option is None or isinstance(option, str | int):
        return option
    if isinstance(option, float):
        return option if math.isfinite(option) else str(option)
    if isinstance(option, tuple | list):
        return [_label(part) for part in option]
    return getattr(option, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(option))


def _describe(search: Settings) -> tuple[dict[str, Any], Arrays]:
    """A search's settings, and the limits of its domain and its constraints."""
    dtype = float_dtype(search.domain)
    parts = _named("domain", search.domain)
    layout: dict[str, dict[str, Any]] = {}
    limits = {}
    for place, part in parts.items():
        layout[place] = {"kind": "Unbounded", "shape": list(part.shape)}
        if isinstance(part, Simplex):
            layout[place] |= {"kind": "Simplex", "max_nonzero": part.max_nonzero or part.n}
            upper = np.inf if part.upper is None else part.upper
            numbers = {"lower": part.lower, "upper": upper, "total": part.total}
            if part._gapped:
                layout[place]["min_if_used"], numbers["min_if_used"] = True, part.min_if_used
        elif isinstance(part, Choice):
            layout[place] |= {"kind": "Choice", "options": _label(part._objects().tolist())}
            numbers = {}
        elif isinstance(part, Box | Integer):
            layout[place]["kind"] = "Box" if isinstance(part, Box) else "Integer"
            if np.any(part.log):
                layout[place]["log"] = np.broadcast_to(part.log, part.shape).tolist()
            numbers = {"lower": part.lower, "upper": part.upper}
        else:
            numbers = {"center": part.center, "scale": part.scale}
        for name, value in numbers.items():
            limits[f"{place}/{name}"] = np.broadcast_to(np.asarray(value, dtype), part.shape)
    settings = {"batch_size": search.batch_size, "maximize": search.maximize}
    settings["constraints"] = 0 if search.bounds is None else len(search.bounds.lower)
    limits |= _named("constraints", search.bounds)
    return {"precision": dtype.name, "domain": layout, **settings}, limits


def _named(root: str, tree: PyTree) -> dict[str, Any]:
    """The leaves of a pytree by their paths, in the order of its leaves."""

    def word(key: Any) -> str:
        text = str(next(getattr(key, a) for a in ("name", "key", "idx") if hasattr(key, a)))
        # Users' keys may hold slashes, or anything else that an archive treats specially.
        return quote(text, safe="")

    leaves, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: isinstance(node, Domain))
    return {"/".join([root, *map(word, path)]): leaf for path, leaf in leaves}


def _text(text: str) -> np.ndarray:
    return np.array(text.encode("ascii"))


def _checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _read(path: Path) -> tuple[Header, Arrays, str]:
    """The header and the entries, as the present version has them, and the checksum."""
    content = path.read_bytes()
    damaged = f"{path} is damaged, or was not written by Search.save"
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        header = json.loads(arrays["header"].item())
        ours, version = header["format"] == FORMAT, int(header["version"])
    except Exception as error:  # a broken archive fails in many ways, depending on the byte
        raise ValueError(f"{damaged}: it cannot be read. Use an earlier copy.") from error
    if ours and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade jaxopt_simplex."
        )
    # Under NumPy 2.1 and before, one release stored this argument of `savez` as an array.
    arrays.pop("allow_pickle", None)
    stored = arrays.pop("checksum", _text(""))
    if not ours or stored.tobytes() != _checksum(arrays).encode():
        raise ValueError(f"{damaged}: its checksum is wrong. Use an earlier copy.")
    return *upgraded(header, arrays), stored.tobytes().decode()

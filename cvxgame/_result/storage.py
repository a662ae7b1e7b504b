"""A result on disk: a NumPy archive of plain arrays, with a JSON header that names them.

Format 1. The entry `header` holds UTF-8 JSON with the fields of the result. An array there is
{"array": entry}, a record is {"record": kind, "fields": {...}}, and the history is one array for
each field of a round. The tags of variables, groups and constraints are not kept, as the file holds
no game. Beside "result" there may be "diagnostics", more columns of the history, and "aggregates".

Format 2 adds sparse rows, agents' labels, and results with several aggregates.
Format 3 adds the multipliers of each group's own constraints. Beside "result" there may be
"auxiliary": the agents that a game with an externality or with kinks has added.
Format 4 adds each group's payments, and the labels of axes.
"""

import json
import math
import os
import zipfile
from collections import ChainMap
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError, ModelError
from cvxgame._base.files import written_whole
from cvxgame._base.silence import silenced
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._result.history import History, Round
from cvxgame._result.multipliers import Deferred

FORMAT = 4
_MB = 1e6  # bytes
_HISTORY = (
    "index",
    "residual",
    "aggregate",
    "multipliers",
    "primal_updates",
    "dual_updates",
    "seconds",
)
_MOST_GROWTH = 250_000_000  # bytes over the file's size. `write` does not compress, so adds none.


def write(
    path: str | os.PathLike[str],
    result: dict[str, Any],
    aggregates: tuple[Any, ...],
    auxiliary: tuple[Any, ...],
) -> None:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = names.setdefault(id(value), f"array{len(names)}")
            arrays[name] = value
            return {"array": name}
        if isinstance(value, Deferred):
            return encode(value.if_quick())
        if isinstance(value, SparseRows):
            matrix = value.matrix
            parts = (matrix.data, matrix.indices, matrix.indptr, value.shape, value.common)
            return {"sparse": encode(parts)}
        if is_dataclass(value):
            kept = {f.name: getattr(value, f.name) for f in fields(value)}
            kept.update((name, None) for name in ("id", "token") if name in kept)
            kept.pop("constraint_ids", None)
            return {"record": type(value).__name__, "fields": encode(kept)}
        if isinstance(value, dict):
            return {name: encode(item) for name, item in value.items()}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    columns = _columns(result["history"])
    history = {name: columns.pop(name) for name in _HISTORY if name in columns}
    header = encode({"result": result | {"history": history}})
    header = {"cvxgame": FORMAT, **header}
    header |= {"diagnostics": encode(columns), "aggregates": encode(aggregates)}
    header |= {"auxiliary": encode(auxiliary)} if auxiliary else {}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    try:
        with written_whole(path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
    except OSError as error:
        raise UnwritableResult(f"{path} cannot be written: {error.strerror or error}.") from error


def read(path: str | os.PathLike[str], records: dict[str, type]) -> dict[str, Any]:
    """Read a saved result, and return the fields that `write` was given."""
    try:
        with zipfile.ZipFile(path) as archive, silenced():
            entries = archive.infolist()
            _check_size(path, sum(entry.file_size for entry in entries))
            arrays = {e.filename.removesuffix(".npy"): _array(archive, e) for e in entries}
        header = json.loads(arrays["header"].tobytes())
        version = header["cvxgame"]
        if version not in range(1, FORMAT + 1):
            raise ModelError(
                f"{path} has result format {version}, and this cvxgame reads up to {FORMAT}. "
                "Upgrade cvxgame."
            )

        def decode(value: Any) -> Any:
            if isinstance(value, list):
                return tuple(decode(item) for item in value)
            if not isinstance(value, dict):
                return value
            if "array" in value:
                return arrays[value["array"]]
            if "sparse" in value:
                *parts, shape, common = decode(value["sparse"])
                matrix = sp.csr_array(tuple(parts), shape=shape)
                matrix.check_format(full_check=True)
                return SparseRows(matrix, common)
            if "record" in value:
                return records[value["record"]](**decode(value["fields"]))
            return {name: decode(item) for name, item in value.items()}

        result: dict[str, Any] = decode(header["result"])
        result["_aggregates"] = decode(header.get("aggregates", []))
        result["_auxiliary"] = decode(header.get("auxiliary", []))
        result["history"] = _rounds(result["history"] | decode(header.get("diagnostics", {})))
    except ModelError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UnreadableResult(f"{path} cannot be read: {error.strerror}.") from error
    except MemoryError:
        raise
    except Exception as error:  # damage can reach a parser of zip, of JSON or of Python's literals
        raise damaged(path) from error
    return result


def _columns(history: History) -> dict[str, Array | None]:
    rows = [
        {"aggregate": r.aggregate, "multipliers": r.multipliers, **r._numbers()} for r in history
    ]
    columns = {name: [row.get(name, np.nan) for row in rows] for name in ChainMap(*rows)}
    return {name: None if held[0] is None else np.array(held) for name, held in columns.items()}


def _rounds(columns: dict[str, Any]) -> History:
    """A column that is no field of a round is one of the method's weights."""
    if len({len(held) for held in columns.values() if held is not None}) > 1:
        raise ValueError("the history's columns differ in length")
    known, rounds = {item.name for item in fields(Round)}, []
    for k in range(len(columns.get("index", ()))):
        row = {name: None if held is None else held[k, ...] for name, held in columns.items()}
        arrays: dict[str, Any] = {name: row.pop(name) for name in ("aggregate", "multipliers")}
        numbers = {name: value.item() for name, value in row.items() if value is not None}
        weights = [(name, numbers.pop(name)) for name in row if name not in known]
        kept = tuple(pair for pair in weights if not np.isnan(pair[1]))
        rounds.append(Round(**arrays, **numbers, _weights=kept))
    return History(rounds)


def damaged(path: str | os.PathLike[str]) -> ModelError:
    return ModelError(
        f"{path} is not a cvxgame result, or is damaged. Give a file that `Equilibrium.save` wrote."
    )


class UnwritableResult(GameError, OSError):
    pass


class UnreadableResult(ModelError, FileNotFoundError):
    pass


def _check_size(path: str | os.PathLike[str], unpacked: int) -> None:
    if unpacked > os.path.getsize(path) + _MOST_GROWTH:
        raise ModelError(
            f"{path} would expand to {unpacked / _MB:,.0f} MB, and the limit is "
            f"{_MOST_GROWTH / _MB:.0f} MB over a file's own size. `Equilibrium.save` does not "
            "compress. If you trust the file, write its arrays again with `numpy.savez`."
        )


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    """A header's shape must not be able to ask for more memory than the file could fill.

    It must also lead to the entry's very end, since only there does zipfile test the checksum.
    """
    with archive.open(entry) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        size = file.tell() + math.prod(shape) * dtype.itemsize
        if size != entry.file_size:
            raise ValueError("an array does not fill its entry")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)

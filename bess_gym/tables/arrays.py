"""Named columns from files that store arrays: MATLAB's and Parquet."""

from __future__ import annotations

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bess_gym.limits import MAX_FILE_BYTES

Arrays = list[tuple[str, np.ndarray]]  # each column's label, and its floats or its texts
_Path = tuple[str, ...]

_HEADER_BYTES, _COMPRESSED = 128, 15  # in a MATLAB file


def read_parquet(path: Path, max_rows: int) -> Arrays:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise ValueError("reading Parquet needs PyArrow: pip install 'bess-gym[parquet]'.") from None
    try:
        with parquet.ParquetFile(path) as file:
            about = file.metadata
            check_rows(about.num_rows, max_rows)
            # Repeated values are stored once, so the stored size alone says too little.
            stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            _check_bytes(max(stored, 4 * about.num_rows * about.num_columns))
            table = file.read(use_threads=False).flatten()
        arrays = []
        for label, column in zip(table.column_names, table.columns, strict=True):
            kind = column.type
            if pa.types.is_duration(kind):
                arrays.append((f"{label} [s]", column.to_numpy() / np.timedelta64(1, "s")))
            elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
                arrays.append((label, column.cast(pa.float64(), safe=False).to_numpy()))
            elif not pa.types.is_nested(kind) and "binary" not in str(kind):
                arrays.append((label, column.cast(pa.string()).fill_null("").to_numpy()))
    except pa.ArrowException as error:
        raise ValueError(f"the file is not Parquet that can be read ({error}).") from None
    return [(label.replace("__index_level_0__", ""), values) for label, values in arrays]


def read_matlab(path: Path) -> dict[str, Arrays]:
    """Each set of vectors of one length, under the name of the struct or the matrix that holds it."""
    from scipy.io import loadmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise ValueError("the file is in MATLAB's format 7.3. Save it again with save(name, '-v7').")
    try:
        _check_bytes(sum(_variable_sizes(path)))
        with warnings.catch_warnings(action="error", category=UserWarning):
            variables = loadmat(path, appendmat=False, simplify_cells=True)
    except Exception as error:  # SciPy fails on a damaged file in many ways.
        if "the limit" in str(error):
            raise
        raise ValueError(f"the file is not a MATLAB file that can be read ({error}).") from None
    by_length: dict[int, dict[_Path, np.ndarray]] = defaultdict(dict)
    for where, values in _vectors({k: v for k, v in variables.items() if not k.startswith("__")}, ()):
        by_length[values.size][where] = values
    if not by_length:
        raise ValueError(
            "found no vectors of numbers. Save a MATLAB table as a struct: table2struct(T, 'ToScalar', true)."
        )
    return {name: arrays for vectors in by_length.values() for name, arrays in _tables(vectors, by_length)}


def check_rows(rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise ValueError(f"the table has {rows:,} rows, more than the limit of {max_rows:,}.")


def _check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(f"the file unpacks to {size:,} bytes, more than the limit of {MAX_FILE_BYTES:,}.")


def _variable_sizes(path: Path) -> Iterator[int]:
    """The unpacked size that each variable declares. SciPy does not tell that of a struct."""
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
        tag = struct.Struct("<II" if head.endswith(b"IM") else ">II")
        while head.startswith(b"MATLAB") and len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            yield size
            file.seek(end)


def _vectors(value: Any, where: _Path) -> Iterator[tuple[_Path, np.ndarray]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _vectors(inner, (*where, name))
        return
    array = np.asarray(value, dtype=object) if isinstance(value, list) else value
    if not isinstance(array, np.ndarray) or array.size < 2 or array.ndim > 2:
        return
    if array.ndim == 2:
        array = array if array.shape[0] >= array.shape[1] or array.dtype == object else array.T
        if array.dtype == object and all(isinstance(cell, str) for cell in array[0]):
            yield from _vectors(dict(zip(array[0], array[1:].T, strict=True)), where)
        else:
            yield from _vectors({str(n): column for n, column in enumerate(array.T, start=1)}, where)
    elif array.dtype.kind in "biuf":
        yield where, array.astype(float)
    elif array.dtype.kind not in "OU":
        return
    elif all(
        isinstance(cell, dict) and all(np.size(v) <= 1 for v in cell.values()) for cell in array
    ) and not any(isinstance(v, dict) for v in array[0].values()):  # a struct for each row
        yield from _vectors({name: [cell.get(name, "") for cell in array] for name in array[0]}, where)
    elif all(np.isscalar(cell) or np.size(cell) == 0 for cell in array):
        yield (
            where,
            np.array([str(cell).strip() if np.isscalar(cell) else "" for cell in array], dtype=object),
        )
    else:
        for number, inner in enumerate(array, start=1):
            yield from _vectors(inner, (*where[:-1], f"{where[-1]}({number})"))


def _tables(vectors: dict[_Path, np.ndarray], lengths: dict[int, Any]) -> Iterator[tuple[str, Arrays]]:
    """One table, unless structs of the same length repeat each other's fields."""
    structs: dict[_Path, dict[_Path, np.ndarray]] = defaultdict(dict)
    for where, values in vectors.items():
        structs[where[:-1]][where] = values
    fields = [where[-1] for group in structs.values() if len(group) > 1 for where in group]
    for group in structs.values() if len(set(fields)) < len(fields) else [vectors]:
        first, size = next((where, values.size) for where, values in group.items())
        depth = max(n for n in range(len(first)) if all(w[:-1][:n] == first[:n] for w in group))
        name = ".".join(first[:depth])
        # A struct may hold vectors of several lengths.
        if not name or any(w[:-1] == first[:depth] for n in lengths if n != size for w in lengths[n]):
            name = ".".join(first)
        # A lone matrix has no names for its columns.
        labels = [".".join(where[depth:]) for where in group]
        yield name, [("" if k.isdigit() else k, v) for k, v in zip(labels, group.values(), strict=True)]

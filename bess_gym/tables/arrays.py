"""Named columns from files that store arrays: MATLAB's and Parquet."""

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bess_gym.limits import MAX_FILE_BYTES

Arrays = list[tuple[str, np.ndarray]]  # each column's label, and its numbers or its texts
_Path = tuple[str, ...]

_HEADER_BYTES, _COMPRESSED = 128, 15  # in a MATLAB file
_BEST_PACKING = 50


def read_parquet(path: Path, max_rows: int) -> Arrays:
    """The columns of numbers, times and texts, with any index that pandas stored."""
    try:
        import pyarrow as pa
    except ImportError:
        raise ValueError("reading Parquet needs PyArrow: pip install 'bess-gym[parquet]'.") from None
    try:
        frame = _parquet_frame(path, max_rows)
    except pa.ArrowException as error:
        raise ValueError(f"the file is not Parquet that can be read ({error}).") from None
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    return [_parquet_column(str(label), values) for label, values in frame.items()]


def _parquet_frame(path: Path, max_rows: int) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    pa.array(pd.array([], dtype="period[D]"))  # Only now does Arrow learn pandas's periods and intervals.
    about = parquet.read_metadata(path)
    check_rows(about.num_rows, max_rows)
    # Repeated values are stored once, so the stored size alone says too little.
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    check_bytes(max(sum(g.total_byte_size for g in groups), 4 * about.num_rows * about.num_columns))
    fields = [about.schema.column(index) for index in range(about.num_columns)]
    wanted = [
        field.path
        for field in fields
        if not field.max_repetition_level
        and ("BYTE" not in field.physical_type or field.logical_type.type in ("STRING", "DECIMAL", "FLOAT16"))
    ]
    # Read as a dictionary, a repeated text stays one object. Texts stored as differences cannot be.
    chunks = [group.column(index) for group in groups for index in range(about.num_columns)]
    deltas = {chunk.path_in_schema for chunk in chunks if any("DELTA" in e for e in chunk.encodings)}
    texts = [f.path for f in fields if f.logical_type.type == "STRING" and f.path not in deltas]
    batches, size = [], 0
    with parquet.ParquetFile(path, read_dictionary=texts) as file:
        for batch in file.iter_batches(256 if deltas else max_rows, columns=wanted, use_threads=False):
            check_bytes(size := size + batch.nbytes)
            batches.append(batch)
    if not batches:
        raise ValueError("the table has no rows of data.")
    return pa.Table.from_batches(batches).flatten().to_pandas(use_threads=False)


def _parquet_column(label: str, values: pd.Series) -> tuple[str, np.ndarray]:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind == "m":
        return f"{label} [s]", values.dt.total_seconds().to_numpy()
    if values.dtype.kind in "iuf" or pd.api.types.infer_dtype(values) == "decimal":
        return label, values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return label, np.append(distinct.astype(str).to_numpy(object), "")[codes]


def read_matlab(path: Path) -> dict[str, Arrays]:
    """Each set of vectors of one length, under the name of the struct or the matrix that holds it."""
    from scipy.io import loadmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise ValueError("the file is in MATLAB's format 7.3. Save it again with save(name, '-v7').")
    try:
        size = sum(_variable_sizes(path))
        # No measurement packs so well. Each of such a file's bytes may be a number, which takes eight.
        check_bytes(8 * size if size > _BEST_PACKING * path.stat().st_size else size)
        with warnings.catch_warnings(action="error", category=UserWarning):
            # SciPy gives one name to all objects, such as a string or a datetime. They are not read.
            warnings.filterwarnings("ignore", "Duplicate variable name")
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


def check_bytes(size: int) -> None:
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
        yield from _vectors(_matrix_columns(array), where)
    elif array.dtype.kind in "biuf":
        yield where, array
    elif array.dtype.kind in "OU":
        yield from _cell_array_vectors(array, where)


def _matrix_columns(matrix: np.ndarray) -> dict[str, np.ndarray]:
    if matrix.dtype == object and all(isinstance(cell, str) for cell in matrix[0]):
        return dict(zip(matrix[0], matrix[1:].T, strict=True))
    columns = matrix.T if matrix.shape[0] >= matrix.shape[1] or matrix.dtype == object else matrix
    return {str(number): column for number, column in enumerate(columns, start=1)}


def _cell_array_vectors(cells: np.ndarray, where: _Path) -> Iterator[tuple[_Path, np.ndarray]]:
    def is_row(cell: Any) -> bool:
        return isinstance(cell, dict) and all(np.size(v) <= 1 and type(v) is not dict for v in cell.values())

    if all(map(is_row, cells)):
        yield from _vectors({name: [cell.get(name, "") for cell in cells] for name in cells[0]}, where)
    elif all(np.isscalar(cell) or np.size(cell) == 0 for cell in cells):
        yield where, np.array([str(c).strip() if np.isscalar(c) else "" for c in cells], dtype=object)
    else:
        for number, inner in enumerate(cells, start=1):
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

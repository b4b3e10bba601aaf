"""MAT and HDF5 files, as nested dicts."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ...errors import InputError
from ..columns import LazyArray
from ..limits import check_unpacked
from .variables import Tree

# A smaller dataset is read at once, since it may state the sample time or be a plant's matrix.
_SMALL = 10_000
_DEEPEST = 16


def is_mat(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"# Created by Octave") and path.suffix.lower() == ".mat":
        raise InputError("It is in Octave's text format. Save it with save('-v7', ...).")
    is_marked = start.startswith(b"MATLAB ") and (b"MAT-file" in start or b"\0" in start)
    # Version 4 has no mark.
    return is_marked or (path.suffix.lower() == ".mat" and b"\0" in start[:16])


def mat_tree(path: Path) -> Tree:
    with path.open("rb") as file:
        # Version 7.3 is HDF5.
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return hdf5_tree(path)
    numbers = path.stat().st_size // 8
    # SciPy cannot list a file that holds an object, such as a string or a datetime.
    with contextlib.suppress(TypeError):
        shapes = [shape for _, shape, kind in scipy.io.whosmat(path) if kind != "sparse"]
        numbers = sum(int(np.prod(shape, dtype=float)) for shape in shapes)
    check_unpacked(8 * numbers)
    with warnings.catch_warnings(action="ignore"):
        found = scipy.io.loadmat(path, simplify_cells=True)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def hdf5_tree(path: Path) -> Tree:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            dataset: Any = file[name]
            check_unpacked(dataset.nbytes)
            return dataset[()]

    def converted(item: Any, depth: int) -> Any:
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
            return None
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            parts = [item[name][()] if name in item else [] for name in ("data", "ir", "jc")]
            return scipy.sparse.csc_array(tuple(parts), shape=shape)
        if isinstance(item, h5py.Group):
            return group(item, depth, is_struct=kind == "struct")
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        # These lead to other files.
        if item.external or item.is_virtual:
            return None
        if item.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.zeros(0)
        if h5py.check_ref_dtype(item.dtype):
            return [converted(item.file[ref], depth + 1) for ref in item[()].flat[:_SMALL] if ref]
        if kind == "char":
            return "".join(map(chr, item[()].ravel()[:_SMALL]))
        name = str(item.name)
        array = LazyArray(item.shape, item.dtype, lambda: load(name))
        # MATLAB stores by columns.
        array = array.then(np.transpose) if kind else array
        if (item.size or 0) >= _SMALL:
            return array
        values = np.asarray(item[()]).T if kind else item[()]
        return _text(values) if isinstance(values, bytes) else np.squeeze(values)[...]

    def group(item: Any, depth: int, is_struct: bool = False) -> Tree | list[Tree]:
        # A link may lead to another file, or in a circle.
        own = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        # MATLAB keeps what references point to under "#refs#".
        own = [name for name in own if name[0] != "#"]
        tree = {name: converted(item[name], depth + 1) for name in own}
        if is_struct and own and not any("MATLAB_class" in item[name].attrs for name in own):
            # An array of structs is stored as a list of references for each field.
            records = zip(*tree.values(), strict=True)
            return [dict(zip(tree, values, strict=True)) for values in records]
        for name in own:
            for key, unit in item[name].attrs.items():
                if key.lower() in ("unit", "units"):
                    tree[f"{name}.units"] = _text(unit)
        for holder in (item, *(item[name] for name in own if isinstance(item[name], h5py.Dataset))):
            numbers = [(key, x) for key, x in holder.attrs.items() if isinstance(x, np.number)]
            facts = {key: x for key, x in numbers if not key.startswith("MATLAB")}
            if facts:
                tree[f"attributes of {holder.name}"] = facts
        return tree

    with h5py.File(path, "r") as file:
        return dict(group(file, 0))  # pyright: ignore


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)

"""A Zarr store of format 2 or 3: one array, or a group as xarray and `ecflow convert` write it."""

import base64
import functools
import itertools
import struct
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ecflow.errors import EcflowError
from ecflow.readers.arrays.stored import Window
from ecflow.readers.containers.conventions import MAX_VARIABLES, Container, Variable
from ecflow.readers.file import File, reading
from ecflow.storage.store import COMPLETE, KIND, Store
from ecflow.storage.temporary_keys import with_temporary_keys
from ecflow.version import check_format

if TYPE_CHECKING:
    import zarr
    from zarr import Array
    from zarr.storage import StoreLike


def is_zarr(file: File) -> bool:
    return file.is_folder and any(file.child(name).is_file for name in (".zgroup", "zarr.json", ".zarray"))


def contents(file: File) -> Container:
    import zarr

    from ecflow.storage.checked import CheckedStore

    store, attrs = Store(file).current()
    if attrs.get(KIND) in ("scores", "background"):  # as a layer, perhaps
        return _contents(file, CheckedStore(store, attrs))
    if attrs.get(KIND) != "cube":
        if file.is_local:
            return _contents(file, zarr.storage.LocalStore(file.location, read_only=True))
        return _contents(file, file.location, with_temporary_keys(file.location, file.fresh_options))
    check_format(attrs, str(file))
    if attrs.get(COMPLETE) is not True:
        raise EcflowError(f"{file} is an unfinished conversion. Run ecflow convert again, with --resume.")
    checked = CheckedStore.of_whole(store, attrs)
    with checked.opening():
        cube = _contents(file, checked)
    checked.check_metadata(cube.attrs, {variable.leaf for variable in cube})
    return cube


def _contents(file: File, store: "StoreLike", storage_options: dict[str, object] | None = None) -> Container:
    import zarr

    with warnings.catch_warnings(action="ignore"):
        root = zarr.open(store=store, mode="r", storage_options=storage_options)
        members = [(file.stem, root)] if isinstance(root, zarr.Array) else root.members(max_depth=8)
        arrays = {
            name: a for name, a in itertools.islice(members, MAX_VARIABLES) if isinstance(a, zarr.Array)
        }
        variables = {name: _variable(file, name, arrays[name]) for name in sorted(arrays)}
    return Container(file, variables, dict(root.attrs))


def _variable(file: File, name: str, array: "Array") -> Variable:
    attrs: dict[str, object] = dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if fill.endswith("=") else float(fill)
        )
    elif array.metadata.zarr_format == 2 and array.dtype.kind in "iuf" and array.fill_value:
        # Format 2 keeps no-data in the fill value, but 0 there is only Zarr's default.
        attrs.setdefault("_FillValue", array.fill_value)
    stored = functools.partial(ZarrArray, file, array)
    names = tuple(map(str, dims)) if isinstance(dims, list | tuple) else ()
    return Variable(name, tuple(array.shape), array.dtype, stored, names, attrs)


class ZarrArray:
    def __init__(self, file: File, array: "zarr.Array") -> None:
        self.file, self.array = file, array
        self.shape, self.dtype = tuple(array.shape), array.dtype
        self.blocks: tuple[int, ...] | None = tuple(array.chunks)

    def read(self, window: Window) -> np.ndarray:
        with reading(self.file, "Zarr"):
            return np.asarray(self.array[window])

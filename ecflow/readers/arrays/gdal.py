"""A raster that GDAL reads."""

import contextlib
import functools
import posixpath
import threading
import warnings
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from ecflow.readers.arrays.stored import Window, extent
from ecflow.readers.file import File, reading

if TYPE_CHECKING:
    from rasterio import DatasetReader

# The warning filters are shared by all threads.
_filters_lock = threading.Lock()


@contextlib.contextmanager
def opened(file: File, subdataset: str | None = None) -> Iterator["DatasetReader"]:
    """The rasterio dataset. Remote bytes come through fsspec, so one set of storage options serves all."""
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    faults: list[Exception] = []
    opener = None if file.is_local else _opener_class()(file, faults)
    path = subdataset or (file.location if file.is_local else f"remote/{file.name}")
    with reading(file), rasterio.Env():
        try:
            with _filters_lock, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                dataset = rasterio.open(path, opener=opener)
            with dataset:
                yield dataset
        except rasterio.errors.RasterioError as error:
            raise (faults[0] if faults else ValueError(str(error.__cause__ or error))) from None
        if faults:
            raise faults[0]


class GdalArray:
    """The chosen bands (counted from 1) on (band, y, x)."""

    def __init__(
        self, file: File, dataset: "DatasetReader", bands: list[int], subdataset: str | None = None
    ) -> None:
        self.file, self.bands, self.subdataset = file, bands, subdataset
        self.shape: tuple[int, ...] = (len(bands), dataset.height, dataset.width)
        self.dtype = np.result_type(*{dataset.dtypes[band - 1].replace("_int16", "64") for band in bands})
        self.mixed = len({dataset.dtypes[band - 1] for band in bands}) > 1
        by_pixel = dataset.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE") == "PIXEL"
        self.blocks: tuple[int, ...] | None = (len(bands) if by_pixel else 1, *dataset.block_shapes[0])

    def read(self, window: Window) -> np.ndarray:
        out = np.empty(extent(window), self.dtype)
        bands, area = self.bands[window[0]], tuple((part.start, part.stop) for part in window[1:])
        if out.size:
            with opened(self.file, self.subdataset) as dataset:
                if self.mixed:
                    out[...] = [dataset.read(band, window=area) for band in bands]
                else:
                    dataset.read(bands, out=out, window=area)
        return out


class GdalMask:
    """True where a raster's own mask or alpha band says that there is no data."""

    def __init__(self, file: File, subdataset: str | None, alpha: int | None) -> None:
        self.file, self.subdataset, self.alpha = file, subdataset, alpha

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        # GDAL takes an alpha band as the mask only after one band or three.
        with opened(self.file, self.subdataset) as dataset:
            read = dataset.read if self.alpha else dataset.read_masks
            return read(self.alpha or 1, window=((rows.start, rows.stop), (columns.start, columns.stop))) == 0


class _Guarded:
    """GDAL cannot pass an exception on, so a fault is kept for later and reads as the end of the file."""

    def __init__(self, stream: IO[bytes], faults: list[Exception]) -> None:
        self.stream, self.faults = stream, faults
        self.seek, self.tell, self.close = stream.seek, stream.tell, stream.close

    def read(self, size: int = -1) -> bytes:
        try:
            return b"" if self.faults else self.stream.read(size)
        except Exception as error:
            self.faults.append(error)
            return b""

    def __enter__(self) -> "_Guarded":
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


@functools.cache
def _opener_class() -> type:
    from rasterio.abc import FileContainer

    class Opener(FileContainer):
        """Shows GDAL a remote file and the sidecars that share its stem."""

        def __init__(self, file: File, faults: list[Exception]) -> None:
            self.faults = faults
            self.files = {name: file.sibling(name) for name in sidecar_names(file)} | {file.name: file}

        def open(self, path: str, mode: str = "r", **options: object) -> _Guarded:
            if not self.isfile(path):
                raise FileNotFoundError(path)
            return _Guarded(self.files[posixpath.basename(path)].open(), self.faults)

        def isfile(self, path: str) -> bool:
            return posixpath.basename(path) in self.files

        def isdir(self, path: str) -> bool:
            return path.rstrip("/") == "remote"

        def ls(self, path: str) -> list[str]:
            return list(self.files)

        def mtime(self, path: str) -> int:
            return 0

        def rm(self, path: str) -> None:
            raise PermissionError(path)

        def size(self, path: str) -> int:
            return self.files[posixpath.basename(path)].size if self.isfile(path) else 0

    return Opener


def sidecar_names(file: File) -> list[str]:
    """The files beside a raster from which GDAL takes metadata, georeferencing or a mask."""
    endings = (".aux.xml", ".msk", ".prj", ".tfw", ".j2w", ".wld", ".blw", ".hdr")
    wanted = {(base + ending).lower() for base in (file.name, file.stem) for ending in endings}
    return [name for name in file.sidecars if name.lower() in wanted]

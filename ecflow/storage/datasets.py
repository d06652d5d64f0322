"""Writing a Dataset to a store: filled by the workers, sealed last, and resumable by chunk."""

import contextlib
import json

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize

from ecflow.errors import AccessRefused, ChangedInput, EcflowError
from ecflow.graph.schedulers import computed
from ecflow.graph.tasks import regions
from ecflow.graph.windows import sources_behind
from ecflow.model.geo import virtual_raster, with_grid_attributes
from ecflow.storage.checked import CheckedStore, DamagedStore
from ecflow.storage.checksums import Checksums, checksum, encode_checksums, intact, is_chunk, read_lists
from ecflow.storage.chunks import ChunkShapes, ChunkWriter, outline
from ecflow.storage.fences import RUN, Fence, fenced
from ecflow.storage.locations import DRAFT, REPLACE_HINT
from ecflow.storage.store import (
    CHUNK_COUNTS,
    COMPLETE,
    CONSOLIDATED,
    FINGERPRINT,
    KIND,
    KINDS,
    MAIN_ARRAYS,
    RECEIPTS,
    RELEASE,
    REPLACES,
    ROOT_FILES,
    SEAL,
    STATE,
    VERSION,
    Store,
    checksums_key,
)
from ecflow.version import FORMATS, __version__, check_format

Attributes = dict[str, object]
# In bytes. A larger array in memory is split, since a stored chunk is read whole.
LARGEST_UNCHUNKED = 2**25
# Of the largest value in a chunk. Releases round differently, and other input differs by far more.
_TOLERANCE = 1e-3


def storable(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    """A copy with the attributes of its kind, and regular chunks, so that one task owns each stored chunk."""
    dataset = with_grid_attributes(dataset.drop_encoding())
    for variable in dataset.variables.values():
        if variable.chunks is None:
            if variable.ndim > 1 and variable.dtype.kind in "buif" and variable.nbytes > LARGEST_UNCHUNKED:
                variable.data = da.from_array(variable.values, chunks=f"{LARGEST_UNCHUNKED}B")
            continue
        if variable.dtype.kind not in "buif" or not variable.size:
            variable.data = computed(variable.data)
        else:
            variable.data = variable.data.rechunk(tuple(map(max, variable.chunks)), method="tasks")
    attrs = {key: value for key, value in dataset.attrs.items() if key not in STATE}
    dataset.attrs = attrs | {KIND: kind, VERSION: FORMATS[kind], RELEASE: __version__}
    return dataset


def write_dataset(
    dataset: xr.Dataset,
    store: Store,
    chunks: ChunkShapes,
    *,
    overwrite: bool,
    resume: bool = False,
    zarr_format: int = 2,
) -> None:
    """Write what `storable` gave. `chunks` has the stored chunk shapes that differ from a variable's own.

    A finished store stays whole until its successor is sealed beside it, since that may fail, or be computed
    from it.
    """
    job = _StoreJob(dataset, chunks, zarr_format)
    source, found = (store, {}) if store.is_vacant() else job.inspect(store, overwrite, resume)
    if source is not store:
        store.finish_replacement()
    continues = resume and job.is_of(found)
    # Another release hashed its settings otherwise, so its store is made again, and replaced if their values agree.
    migrates = resume and not overwrite and not continues and _is_of_another_release(found)
    work = store.successor if migrates or (found.get(COMPLETE) and not continues) else store
    if work is store:
        store.remove_successor()
        if continues and store.is_intact(found):
            _tidy(store, found)
            return
    left = found if work is store else work.attrs()
    if work is not store and not work.is_leftover(left):
        raise EcflowError(
            f"{store} is replaced by way of {work}, which holds something else and is left alone. Move that, or "
            "choose another path."
        )

    def confirm() -> None:
        store.confirm(found)
        if work is not store:
            work.confirm(left)

    with fenced(work.folder, confirm) as fence:
        try:
            if work is not store:
                fence.add({REPLACES: b"This store is about to replace another.\n"})
            elif REPLACES in store.folder.names():  # the user has made a leftover their own
                fence.remove([REPLACES])
            present = job.reopen(work, fence) if resume and job.is_of(left) else job.begin(work, fence, left)
            job.finish(work, fence, present)
            if migrates and not _agrees(store, found, work):
                work.discard(fence)
                raise _other_input(store)
        except EcflowError as error:
            is_changed = isinstance(error, ChangedInput)
            # A lapsed credential says nothing against the finished chunks, so they stay for `resume`.
            if isinstance(error, AccessRefused) or not fence.is_held():
                raise
            if not resume or (is_changed and not left.get(COMPLETE)):
                # Under a new name, which shuts out this run's own tasks that are still going.
                with fenced(work.folder, fence.check) as last:
                    work.discard(last)
            elif is_changed:
                fence.remove([RECEIPTS])
            raise
        if work is not store:
            store.take_over(fence)


class _StoreJob:
    """One Dataset on its way into a store."""

    def __init__(self, dataset: xr.Dataset, chunks: ChunkShapes, zarr_format: int) -> None:
        self.dataset = dataset
        self.zarr_format = zarr_format
        self.kind = dataset.attrs[KIND]
        self.root = ".zattrs" if zarr_format == 2 else "zarr.json"
        self.lazy = {str(name): v.data for name, v in dataset.variables.items() if v.chunks is not None}
        self.chunks = {name: array.chunksize for name, array in self.lazy.items()} | chunks
        # A dask array's name is a hash of all that it is computed from.
        contents = {
            name: v.values if v.chunks is None else v.data.name for name, v in dataset.variables.items()
        }
        self.fingerprint = tokenize(contents, self.chunks, zarr_format)
        self.state = {KIND: self.kind, VERSION: dataset.attrs[VERSION], FINGERPRINT: self.fingerprint}

    def is_of(self, attrs: Attributes) -> bool:
        """Whether a store with these attributes has the same input, settings and format."""
        return self.state.items() <= attrs.items()

    def inspect(self, store: Store, overwrite: bool, resume: bool) -> tuple[Store, Attributes]:
        """As `Store.current`, but refuse a place that must be left alone."""
        source, found = store.current()
        if found.get(KIND) != self.kind:
            raise EcflowError(
                f"{store} exists and is not {KINDS[self.kind]}, so it is left alone. Choose another path."
            )
        if overwrite:
            return source, found
        if resume:
            check_format(found, str(store))
            holds_nothing = found.get(FINGERPRINT) is None and not found.get(COMPLETE)
            if self.is_of(found) or holds_nothing or _is_of_another_release(found):
                return source, found
            raise _other_input(store)
        if found.get(COMPLETE):
            raise EcflowError(f"{store} already exists: {REPLACE_HINT}")
        raise EcflowError(
            f"{store} already exists, unfinished: finish it with --resume (resume=True), {REPLACE_HINT}"
        )

    def begin(self, store: Store, fence: Fence, found: Attributes) -> Checksums:
        """Empty the store. It gets its fingerprint only then, so that nothing older is ever resumed with it."""
        if found:
            store.unseal(fence, {KIND: self.kind}, self.root)
        store.clear(fence, self.root, REPLACES)
        store.unseal(fence, self.state | {RELEASE: __version__}, self.root)
        return {}

    def reopen(self, store: Store, fence: Fence) -> Checksums:
        """Mark the store as unfinished, and give the chunks in it that are right."""
        store.unseal(fence, self.state | {RELEASE: __version__}, self.root)
        keys = store.folder.keys()
        fence.remove(key for key in keys if DRAFT in key)
        lists = [checksums_key(self.kind), *sorted(key for key in keys if key.startswith(f"{RECEIPTS}/"))]
        return intact(store.folder, read_lists(store.folder, lists, self.fingerprint))

    def finish(self, store: Store, fence: Fence, present: Checksums) -> None:
        """Write all that is not present, and seal the store if its input is still what it was."""
        files = self._outline()
        roots = {name: files.pop(name) for name in (CONSOLIDATED, *ROOT_FILES) if name in files}
        small = {key: checksum(content) for key, content in files.items()}
        right = intact(store.folder, small) if present else {}
        fence.add({key: content for key, content in files.items() if key not in right})
        document = ".zarray" if self.zarr_format == 2 else "zarr.json"
        writer = ChunkWriter(
            fence, {name: files[f"{name}/{document}"] for name in self.lazy}, self.fingerprint
        )
        written = writer.fill(self.dataset, present)
        for source in sources_behind(self.lazy.values()):
            if source.check_unchanged:
                source.check_unchanged()
        checksums = present | written | {key: value for key, value in small.items() if is_chunk(key)}
        listed = encode_checksums(checksums, self.fingerprint)
        fence.add({checksums_key(self.kind): listed})
        if any(array.npartitions > 1 for array in self.lazy.values()):
            fence.remove([RECEIPTS])
        store.seal(fence, {name: _with_seal(name, text, checksum(listed)) for name, text in roots.items()})

    def _outline(self) -> dict[str, bytes]:
        """The metadata and the small arrays are made in memory, which spares a slow store many requests."""
        counts = {n: int(np.ceil(np.divide(a.shape, self.chunks[n])).prod()) for n, a in self.lazy.items()}
        sealed = self.dataset.assign_attrs(
            {COMPLETE: True, CHUNK_COUNTS: counts, FINGERPRINT: self.fingerprint}
        )
        files = outline(sealed, self.chunks, self.zarr_format)
        for name in map(str, self.dataset.data_vars):
            if text := virtual_raster(self.dataset, name):
                files[f"{name}/map.vrt"] = text.encode()
        return files


def _with_seal(name: str, content: bytes, seal: int) -> bytes:
    document = attrs = json.loads(content)
    for step in {CONSOLIDATED: ("metadata", ".zattrs"), "zarr.json": ("attributes",)}.get(name, ()):
        attrs = attrs[step]
    attrs[SEAL] = seal
    return json.dumps(document).encode()


def _tidy(store: Store, attrs: Attributes) -> None:
    """Delete what a run left that was killed just after its seal, or a worker that woke too late."""
    if any(name.startswith((RUN, RECEIPTS, REPLACES)) for name in store.folder.names()):
        with store.taken(attrs) as fence:
            fence.remove([RECEIPTS, REPLACES])


def _is_of_another_release(attrs: Attributes) -> bool:
    """Its fingerprint then says nothing of its input."""
    return bool(attrs.get(FINGERPRINT) or attrs.get(COMPLETE)) and attrs.get(RELEASE) != __version__


def _other_input(store: Store) -> EcflowError:
    return EcflowError(
        f"{store} was made from other input or settings, so it cannot be resumed: {REPLACE_HINT}"
    )


def _agrees(old: Store, attrs: dict[str, object], new: Store) -> bool:
    """Whether all that can still be read of the old store's main array is in the new one too."""
    name = MAIN_ARRAYS[str(attrs[KIND])]
    keys = old.folder.keys()
    try:
        before = zarr.open_array(CheckedStore(old, attrs), path=name, mode="r")
    except (FileNotFoundError, ValueError):
        return not attrs.get(COMPLETE)
    after = zarr.open_array(new.zarr_store(), path=name, mode="r")
    if before.shape != after.shape:
        return False
    grid = da.empty(before.shape, chunks=before.chunks)
    for index, region in zip(np.ndindex(grid.numblocks), regions(grid.chunks), strict=True):
        if f"{name}/{before.metadata.encode_chunk_key(index)}" in keys:
            with contextlib.suppress(DamagedStore):
                if not _close(np.asarray(before[region]), np.asarray(after[region])):
                    return False
    return True


def _close(before: np.ndarray, after: np.ndarray) -> bool:
    """Map by map, since one detector's scores may dwarf another's."""
    axes = tuple(range(before.ndim))[-2:]
    largest = np.abs(before).max(axis=axes, keepdims=True, initial=0, where=np.isfinite(before))
    return bool(np.isclose(after, before, rtol=0, atol=_TOLERANCE * largest, equal_nan=True).all())

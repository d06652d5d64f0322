"""The scores and statistics that ecflow stored."""

import warnings
from dataclasses import dataclass

import xarray as xr

from ecflow.errors import EcflowError
from ecflow.graph.schedulers import here
from ecflow.model.digest import digest
from ecflow.model.mismatch import MISMATCH, WARNING, mismatch_of
from ecflow.readers.file import File
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.storage.store import COMPLETE, KIND, KINDS, OBJECTS_FILE, STATE, Store
from ecflow.version import check_format

_STORED = "ecflow_objects"


def open_scores(store: PathOrUrl, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open the result in a store. One that is unfinished is refused, and so is a damaged chunk when it is read.

    Args:
        store: The path or URL that `write` was given.
        storage_options: For fsspec, such as credentials.

    Returns:
        The lazy Dataset, as `detect` or `map_materials` gave it. If its scores are wrong, ``attrs["warning"]`` says
        why. A workflow's store also leads `identify`, `export` and `write_report` to its objects, even without maps.

    Example:
        >>> ecflow.open_scores("scores.zarr")["detector"].values.tolist()
        ['ec-2spade', 'ace']
    """
    folder = Location(store, storage_options)
    objects = Store(folder).file(OBJECTS_FILE)
    has_objects = objects.exists()
    # A search that kept no maps has stored its statistics alone, as a background.
    scores = open_stored(folder, "scores", "materials", *["background"] * has_objects)
    if MISMATCH in scores:
        scores[MISMATCH].load(scheduler=here)  # and not by whatever cluster is running
    if mismatch := mismatch_of(scores):
        scores.attrs[WARNING] = mismatch["message"]
    if has_objects:
        scores.encoding[_STORED] = StoredObjects(objects, _extent(scores))
    return scores


@dataclass(frozen=True)
class StoredObjects:
    """The objects that a workflow left in a store."""

    file: Location
    extent: str  # of the whole store

    @staticmethod
    def of(result: object) -> "StoredObjects | None":
        return result.encoding.get(_STORED) if isinstance(result, xr.Dataset) else None

    def are_those_of(self, result: xr.Dataset) -> bool:
        """False once it was sliced, or given other scores."""
        return _extent(result) == self.extent


def _extent(result: xr.Dataset) -> str:
    along = {
        str(name): own.variable
        for name, own in result.coords.items()
        if own.dims in (("y",), ("x",), ("target",))
    }
    labels = {name: own.to_base_variable().compute(scheduler=here).values for name, own in along.items()}
    # xarray drops a variable's encoding with any arithmetic.
    return digest(
        sorted(result.sizes.items()),
        sorted(labels.items()),
        "score" in result and bool(result["score"].encoding),
    )


def open_statistics(store: PathOrUrl, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a saved background.

    Args:
        store: The path or URL of statistics that `write` stored, or of a score store; or a local NetCDF file.
        storage_options: For fsspec, such as credentials.

    Returns:
        The Dataset, as `statistics` gave it, for `detect`'s `background` or `statistics`.

    Example:
        >>> ecflow.open_statistics("background.zarr")["covariance"].shape
        (5, 5)
    """
    if (file := File(store)).is_local and file.is_file:
        try:
            return xr.load_dataset(file.location, engine="scipy" if file.head[:3] == b"CDF" else "h5netcdf")
        except (OSError, ValueError) as error:
            raise EcflowError(
                f"{store} is not a saved background. Make one with `ecflow statistics`."
            ) from error
    stored = open_stored(Location(store, storage_options), "background", "scores")
    return stored.drop_dims(["detector", "target", "y", "x"], errors="ignore")


def open_stored(folder: Location, *kinds: str) -> xr.Dataset:
    """What a store of one of these kinds holds, if it is whole."""
    from ecflow.storage.checked import CheckedStore

    store, attrs = Store(folder).current()
    if attrs.get(KIND) not in kinds:
        if not folder.exists():
            raise EcflowError(f"{folder} does not exist. Check the path.")
        raise EcflowError(f"{folder} is not {KINDS[kinds[0]]}. Give the folder that ecflow wrote.")
    check_format(attrs, str(folder))
    if attrs.get(COMPLETE) is not True:
        raise EcflowError(
            f"{folder} is unfinished: its run is still going, or was stopped. Run it again with --resume "
            "(resume=True) to finish it."
        )
    checked = CheckedStore.of_whole(store, attrs)
    with warnings.catch_warnings(), checked.opening():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        dataset = xr.open_zarr(checked, decode_timedelta=False)
    checked.check_metadata(dataset.attrs, dataset.variables)
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in STATE}
    return dataset

"""A typed view of the Dataset that `detect` gives, however it was sliced or reduced."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, first_few, suggest, warn

MAP_DIMS = ("detector", "target", "y", "x")
UNNAMED = "unnamed"
# What a result holds of the scene and the targets, with a value for each band.
BY_BAND = ("mean", "band_used", "target_spectrum")

Names = str | Iterable[str] | None


@dataclass(frozen=True)
class ResultLayer:
    """A variable of a result with a value for each pixel. `blank` is that of a pixel without a score."""

    dtype: type[np.generic]
    blank: float
    long_name: str

    @property
    def attrs(self) -> dict[str, object]:
        return {"long_name": self.long_name}


# On MAP_DIMS. Results, tables of objects and GeoTIFFs all hold them in this order.
LAYERS = {
    "score": ResultLayer(np.float32, np.nan, "detector score; larger is more like the target"),
    "alpha": ResultLayer(np.float32, np.nan, "target strength"),
    "beta": ResultLayer(np.float32, np.nan, "share of the background that remains"),
    "alpha_error": ResultLayer(np.float32, np.nan, "standard error of the gas enhancement"),
    "member": ResultLayer(np.int8, -1, "index of the member that fired, or -1"),
}
# On (y, x).
QUALITY = ResultLayer(np.uint8, 0, "quality flags; 0 is a clean pixel")
WILD_FLAG = 128
# On y, in a result whose statistics come from only some rows.
SAMPLED = "row_sampled"
# On (y, x), in a store that holds only each pixel's best score.
BEST_TARGET = "best_target"


@dataclass(frozen=True)
class SceneSource:
    """The file that a result was computed from."""

    location: str
    options: dict[str, Any]  # for `open_scene`
    fingerprint: str | None
    altered: bool  # the scene was sliced or changed after it was read


@dataclass(frozen=True, eq=False)
class Result:
    """`dataset` has its `score` on all of `MAP_DIMS`."""

    dataset: xr.Dataset

    @classmethod
    def of(cls, data: object) -> "Result":
        """From a Dataset of `detect` or `open_scores`, or from its scores alone."""
        if isinstance(data, Result):
            return data
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name="score")
        if not isinstance(data, xr.Dataset) or "score" not in data:
            raise EcflowError(
                "Expected the Dataset from detect or open_scores, which has a variable 'score', not this "
                f"{type(data).__name__}. Open a store with open_scores."
            )
        score = data["score"]
        if "time" in score.dims:
            raise EcflowError(
                "The scores have several dates. Pick one, as with result.isel(time=0), or use search."
            )
        if not {"y", "x"} <= set(score.dims) <= set(MAP_DIMS):
            raise EcflowError(
                f"The scores are on {score.dims}, not on {MAP_DIMS}. Slice y and x with ranges, as in "
                "result.isel(y=slice(0, 100))."
            )
        if 0 in score.shape:
            raise EcflowError(f"The result is empty: {dict(score.sizes)}. Check how it was sliced.")
        return cls(_with_dimension(_with_dimension(data, "target"), "detector"))

    @cached_property
    def detectors(self) -> list[str]:
        return labels(self.dataset, "detector")

    @cached_property
    def targets(self) -> list[str]:
        return labels(self.dataset, "target")

    @property
    def shape(self) -> tuple[int, int]:
        return self.dataset.sizes["y"], self.dataset.sizes["x"]

    @cached_property
    def layers(self) -> dict[str, xr.Variable]:
        """Those of `LAYERS` that the result has, on `MAP_DIMS`."""
        found = {name: self.dataset.variables[name] for name in LAYERS if name in self.dataset}
        return {name: v.transpose(*MAP_DIMS) for name, v in found.items() if set(v.dims) == set(MAP_DIMS)}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What `detect` recorded. An older store lacks some keys, and a result made by hand has none."""
        return json_attribute(self.dataset, "settings")

    @property
    def members(self) -> dict[str, list[str]]:
        """For each fused detector, the names that the `member` layer counts."""
        return json_attribute(self.dataset["member"], "members") if "member" in self.dataset else {}

    @property
    def bands_used(self) -> np.ndarray | None:
        return self.dataset["band_used"].values.astype(bool) if "band_used" in self.dataset else None

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out, with the warnings that were given when the run was planned."""
        share = self.dataset.attrs.get("cloud_share")
        clouds = [] if share is None else [f"{share:.1%} of the scene's pixels were masked as cloud."]
        return [*notes_in(self.dataset.attrs), *clouds]

    @property
    def untransformed(self) -> "Result":
        """With the scene's own bands and the targets as they were given, to set beside the scene's pixels."""
        if not self.settings.get("transform") or "before_transform" in self.dataset.attrs:
            return self
        rest = self.dataset.drop_dims(["band", "band2"], errors="ignore")
        names = {name: str(name).removeprefix("scene_") for name in rest if "scene_band" in rest[name].dims}
        rest = rest.rename(names | {"scene_band": "band"}) if names else rest
        return Result(rest.assign_attrs(before_transform=True))

    @property
    def source(self) -> SceneSource | None:
        attrs = self.dataset.attrs
        if "source" not in attrs:
            return None
        options = json_attribute(self.dataset, "source_options")
        altered = bool(attrs.get("source_altered"))
        return SceneSource(str(attrs["source"]), options, attrs.get("source_fingerprint"), altered)

    def check_statistics(self) -> None:
        """Refuse statistics that `where` or arithmetic on the whole Dataset has spread over the map."""
        for name in BY_BAND:
            if name in self.dataset and {"y", "x"} & set(self.dataset[name].dims):
                raise EcflowError(
                    f"The result's {name} varies from pixel to pixel, as after where on the whole Dataset. Slice "
                    "the result, or mask its scores alone: result.assign(score=result['score'].where(keep))."
                )

    def has_wild_pixels(self) -> "bool | np.bool_":
        """Whether wild values or undeclared fill were left out. Lazy, if the result is."""
        return "quality" in self.dataset and (self.dataset["quality"].data == WILD_FLAG).any()

    def select(self, detector: Names = "all", target: Names = "all") -> "Result":
        """The maps of the named detectors and targets, as `positions_of` reads the names."""
        return Result(select(select(self.dataset, "detector", detector), "target", target))


def json_attribute(holder: xr.Dataset | xr.DataArray, name: str) -> dict[str, Any]:
    """An attribute that holds a JSON object; empty where there is none."""
    value = holder.attrs.get(name, {})
    try:
        value = json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        value = None
    if isinstance(value, dict):
        return value
    warn(f"The attribute {name!r} is not the JSON object that ecflow writes, so it is ignored.")
    return {}


def notes_in(attrs: Mapping[Any, Any]) -> list[str]:
    """A scene has them as a list, and a result as lines."""
    return [line for text in np.ravel(attrs.get("notes", [])) for line in str(text).splitlines()]


def labels(dataset: xr.Dataset, dim: str) -> list[str]:
    return [str(label) for label in dataset[dim].values]


def select(dataset: xr.Dataset, dim: str, names: Names) -> xr.Dataset:
    positions = positions_of(names, labels(dataset, dim), dim)
    if len(positions) == dataset.sizes[dim]:
        return dataset
    return dataset.isel({dim: slice(positions[0], positions[0] + 1) if len(positions) == 1 else positions})


def positions_of(names: Names, known: list[str], dim: str) -> list[int]:
    """Of the named detectors or targets, ascending. None is the first, and ``"all"`` is every one."""
    if isinstance(names, str) and names == "all" and names not in known:
        return list(range(len(known)))
    wanted = known[:1] if names is None else names
    listed = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not listed:
        raise EcflowError(f"No {dim} was named. The result has {first_few(known, 20)}.")
    return sorted({_position(str(name), known, dim) for name in listed})


def _with_dimension(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """With `dim` back on the scores, where a slice or a reduction took it away."""
    dims = set(dataset["score"].dims)
    if dim in dims:
        return dataset
    if dim in dataset.dims:
        # Only the scores were reduced. Where there were several maps, no one map's layers describe them.
        dataset = dataset.isel({dim: 0}) if dataset.sizes[dim] == 1 else dataset.drop_dims(dim)
    label = str(dataset[dim].item()) if dim in dataset.coords else UNNAMED
    grown = {
        name: layer.variable.set_dims((dim, *layer.dims))
        for name, layer in dataset.data_vars.items()
        if (dims <= set(layer.dims) and name != "quality")
        or (dim == "target" and str(name).endswith("target_spectrum"))
    }
    return dataset.drop_vars(dim, errors="ignore").assign(grown).assign_coords({dim: [label]})


def _position(name: str, known: list[str], dim: str) -> int:
    def plain(text: str) -> str:
        return text.lower().replace(" ", "").replace("_", "-")

    for matches in (
        [label == name for label in known],
        [plain(label) == plain(name) for label in known],
        [plain(label).partition("(")[0] == plain(name) for label in known],
    ):
        if sum(matches) == 1:
            return int(np.argmax(matches))
    raise EcflowError(
        f"The result has no {dim} {name!r}.{suggest(name, known)} It has {first_few(known, 20)}."
    )

"""Verdicts on a workflow's objects. The user's file is only read; `reviewed.json` remembers what its ids meant."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NotRequired, TypedDict

import numpy as np
import shapely
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import in_this_thread
from ecflow.model.spellings import iso_time
from ecflow.readers import File, target_from_scene
from ecflow.readers.tables import FALSE, Review, read_reviews
from ecflow.workflow.faults import reason_for
from ecflow.workflow.results.output import REVIEWED, REVIEWS, Output
from ecflow.workflow.results.records import Row, rows_of

MOST_CONFUSERS = 1000
PLACE_COLUMNS = ("scene", "time", "target", "row", "col", "geometry")


class ReviewedObject(TypedDict):
    scene: str
    time: NotRequired[str | None]
    target: str
    row: int
    col: int
    geometry: str | None  # hexadecimal WKB
    spectrum: NotRequired[list[Row]]  # of its peak pixel, once it has served as a confuser


class Reviews:
    def __init__(self, output: Output, file: File | None = None) -> None:
        """Without a file, the one in the output folder is read if it is there."""
        self.output, self.is_named = output, file is not None
        self.file = file or File(output.child(REVIEWS).location, output.storage_options)
        self.by_id = read_reviews(self.file) if self.file.info else {}
        self._saved = output.read_document(REVIEWED, "reviewed") or {}
        self.objects: dict[str, ReviewedObject] = dict(self._saved.get("objects", {}))
        self._in_scene: dict[str, list[str]] = defaultdict(list)
        for name, known in self.objects.items():
            self._in_scene[known["scene"]].append(name)
        self._orphans: dict[str | None, list[str]] = {}  # whose scene is gone, by its time
        self._followed: set[str] = set()
        self._offered: set[str] = set()  # as confusers

    @classmethod
    def last_used(cls, output: Output) -> "Reviews":
        """The file that the folder's last run read, as it is now; or if that is out of reach, as it was then."""
        saved = output.read_document(REVIEWED, "reviewed") or {}
        file = File(saved["file"]) if saved.get("file") else None
        if file is None or (file.is_local and file.info):
            return cls(output, file)
        reviews = cls(output)
        reviews.file, reviews.by_id = file, {name: Review(*own) for name, own in saved["reviews"].items()}
        return reviews

    @property
    def unknown(self) -> list[str]:
        """The ids with a verdict or a note whose object has not been seen."""
        return [name for name, review in self.by_id.items() if any(review) and name not in self.objects]

    @property
    def stranded(self) -> list[str]:
        """The ids with a verdict or a note whose scene is gone, and that no other object took over."""
        orphans = (name for names in self._orphans.values() for name in names)
        return [name for name in orphans if any(self.by_id[name]) and name not in self._followed]

    @property
    def has_new_false_objects(self) -> bool:
        """Since `confusers` was called."""
        return not self._offered.issuperset(self._false())

    def expect(self, scenes: Iterable[str]) -> None:
        """Name all of the run's scenes. The reviews of any other may then follow it to a new name."""
        gone, self._orphans = set(self._in_scene).difference(scenes), {}
        for name, known in self.objects.items():
            if known["scene"] in gone and name in self.by_id:
                self._orphans.setdefault(known.get("time"), []).append(name)

    def remember(self, rows: Iterable[Row]) -> None:
        """Rows of the table of objects, with their `scene` and `time`."""
        for row in rows:
            name, outline = str(row["id"]), row["geometry"]
            if name in self.by_id and name not in self.objects:
                known = {column: row[column] for column in PLACE_COLUMNS}
                known["geometry"] = outline.hex() if isinstance(outline, bytes) else outline
                known["time"] = iso_time(row["time"])
                self.objects[name] = known  # type: ignore[assignment]
                self._in_scene[str(row["scene"])].append(name)

    def of_rows(self, scene: str, time: str | None, rows: list[Row]) -> list[Review]:
        """An id changes with an object's peak, its group and its scene's name. It takes the review that it overlaps."""
        present = {row["id"] for row in rows}
        gone = [name for name in self._in_scene.get(scene, ()) if name in self.by_id and name not in present]
        gone += self._orphans.get(iso_time(time), []) if time else []
        outlines = shapely.from_wkb(np.array([self.objects[name]["geometry"] for name in gone], object))

        def inherited(row: Row) -> Review:
            outline = shapely.from_wkb(row["geometry"]) if gone else None
            met = {
                name: self.by_id[name]
                for name, other in zip(gone, outlines, strict=True)
                if self.objects[name]["target"] in (row["target"], row.get("spectrum"))
                and _share_pixels(outline, other)
            }
            if len({review.verdict for review in met.values()}) != 1:
                return Review()
            self._followed.update(met)
            return max(met.values())

        return [
            self.by_id[name] if (name := str(row["id"])) in self.by_id else inherited(row) for row in rows
        ]

    def with_inherited(self, rows: list[Row]) -> dict[str, Review]:
        """The file's reviews, and those that these rows of the table of objects took over from another id."""
        taken = {
            str(row["id"]): Review(str(row.get("verdict", "")), str(row.get("note", ""))) for row in rows
        }
        in_the_file = set(self.by_id.values()) - {Review()}
        moved = {name: own for name, own in taken.items() if name not in self.objects and own in in_the_file}
        return moved | self.by_id

    def confusers(self, open_scene: Callable[[str], xr.Dataset]) -> list[xr.DataArray]:
        """The peak pixel of each false object. A scene is opened only for those that are new."""
        false = self._false()
        self._offered = set(false)
        if len(false) > MOST_CONFUSERS:
            raise EcflowError(
                f"{len(false):,} objects are false, and at most {MOST_CONFUSERS:,} can serve as confusers. Set "
                "reviews.confusers to false, and give identify.confusers a library."
            )
        for name in sorted(false, key=lambda name: self.objects[name]["scene"]):
            if "spectrum" not in (known := self.objects[name]):
                try:
                    with in_this_thread(lambda: None), collected_warnings():
                        spectrum = _pixel(open_scene(known["scene"]), known["row"], known["col"])
                    self.objects[name] = known | {"spectrum": spectrum}
                except (EcflowError, OSError) as error:
                    warn(f"reviews: {name} cannot serve as a confuser. {reason_for(error)}")
        spectra = {name: self.objects[name].get("spectrum") for name in false}
        return [_as_target(f"false {name}", bands) for name, bands in spectra.items() if bands]

    def save(self) -> None:
        content = {
            "file": str(self.file) if self.is_named else None,
            "reviews": {name: list(review) for name, review in self.by_id.items()},
            "objects": dict(self.objects),
        }
        if content != self._saved and (self._saved or any(content.values())):
            self.output.write_document(REVIEWED, "reviewed", content)
            self._saved = content

    def _false(self) -> list[str]:
        return sorted(name for name in self.objects if self.by_id.get(name, Review()).verdict == FALSE)


def _share_pixels(one: shapely.Geometry | None, other: shapely.Geometry | None) -> bool:
    return bool(shapely.intersects(one, other) and not shapely.touches(one, other))


def _pixel(scene: xr.Dataset, row: int, col: int) -> list[Row]:
    spectrum = target_from_scene(scene, pixel=(row, col))[0].drop_vars("target")
    if "good_band" in scene.coords:
        spectrum = spectrum.where(scene["good_band"].values.astype(bool))
    return rows_of(spectrum.to_dataframe("value"))


def _as_target(name: str, bands: list[Row]) -> xr.DataArray:
    columns = {key: np.array([band[key] for band in bands], float) for key in bands[0]}
    values = columns.pop("value")[None]
    return xr.DataArray(
        values, {"target": [name]} | {k: ("band", v) for k, v in columns.items()}, ("target", "band")
    )

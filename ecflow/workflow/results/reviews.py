"""Verdicts on a workflow's objects. The user's file is only read; `reviewed.json` remembers what its ids meant."""

import functools
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.objects import object_id
from ecflow.model.spellings import iso_time
from ecflow.model.targets.sharpening import Sighting, sighting_at
from ecflow.readers import File, target_from_scene
from ecflow.readers.tables import FALSE, TRUE, Review, read_reviews
from ecflow.storage.objects import read_objects
from ecflow.workflow.faults import reason_for
from ecflow.workflow.results.index import Settled
from ecflow.workflow.results.output import OBJECTS, REVIEWED, REVIEWS, Output
from ecflow.workflow.results.records import Record

Row = dict[str, object]
MOST_CONFUSERS = 1000
PLACE_COLUMNS = ("scene", "time", "target", "row", "col", "geometry")


class ReviewedObject(TypedDict):
    scene: str
    identity: NotRequired[str | None]  # of its scene. Format 1 has none.
    # The other scenes of the same time that were searched with it, and so are no later version of its own.
    others: NotRequired[list[str]]
    time: NotRequired[str | None]
    target: str
    row: int
    col: int
    geometry: str | None  # hexadecimal WKB
    spectrum: NotRequired[list[Row]]  # of its peak pixel, once it has served as a confuser
    sighting: NotRequired[Sighting | None]  # once it has been asked to sharpen its spectrum


class Reviews:
    def __init__(self, output: Output, file: File | None = None) -> None:
        """Without a file, the one in the output folder is read if it is there."""
        self.output, self.is_named = output, file is not None
        self.file = file or File(output.child(REVIEWS).location, output.storage_options)
        self._saved = output.read_document(REVIEWED, "reviewed") or {}
        kept = {name: Review(*own) for name, own in self._saved.get("reviews", {}).items()}
        in_file = read_reviews(self.file) if self.file.info else {}
        self.by_id = _merged(kept, in_file)
        # Those of which the file knows less than an earlier one did.
        self._behind = [
            name for name, own in self.by_id.items() if own[:2] != in_file.get(name, Review())[:2]
        ]
        self.objects: dict[str, ReviewedObject] = dict(self._saved.get("objects", {}))
        self._followed: set[str] = set()  # the ids whose reviews are in the table
        self._stranded: set[str] = set()  # those whose scene is gone
        self._learnt_from: dict[str, set[str]] = {}  # by verdict, the ids that were known before the search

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
        return [name for name, review in self.by_id.items() if any(review[:2]) and name not in self.objects]

    def remember(self, table: pd.DataFrame, by_name: Mapping[str, Settled | Record]) -> None:
        """Note what the reviewed ids in a table of objects mean, since a later table may lack them."""
        at_time = defaultdict(list)
        for scene in by_name.values():
            at_time[scene.time].append(scene.identity)
        for row in table[table["id"].isin(self.by_id)].to_dict("records"):
            outline = row["geometry"]
            known = {column: row[column] for column in PLACE_COLUMNS}
            known["geometry"] = outline.hex() if isinstance(outline, bytes) else outline and outline.wkb_hex
            known["time"] = iso_time(row["time"]) if pd.notna(row["time"]) else None
            if (own := by_name.get(row["scene"])) and own.identity:
                known["identity"] = own.identity
                known["others"] = [one for one in at_time[own.time] if own.time and one != own.identity]
            self.objects[row["id"]] = self.objects.get(row["id"], {}) | known  # type: ignore[assignment,operator]

    def of_rows(self, table: pd.DataFrame, scenes: list[Settled]) -> pd.DataFrame:
        """The `verdict` and `note` of each object of these scenes."""
        names = self._ids_reviewed(table)
        self.remember(table.assign(id=names), {scene.id: scene for scene in scenes})
        reviews = dict(zip(table.index, (self.by_id.get(name, Review()) for name in names), strict=True))
        self._followed = set(names) & self.by_id.keys()
        in_scene = table[~names.isin(self.by_id)].groupby("scene").groups
        for scene, lost in self._lost_by_scene(scenes).items():
            rows = table.loc[in_scene.get(scene, [])]
            reviews |= self._inherited(rows, lost)
        return pd.DataFrame([own[:2] for own in reviews.values()], table.index, ["verdict", "note"], str)

    def warn_of_the_rest(self) -> None:
        """After `of_rows`, once every scene has been searched."""
        for verdict, names in self._learnt_from.items():
            if not names.issuperset(self._marked(verdict)):
                warn(
                    f"reviews: this run has found the objects that are marked {verdict}. Run again to use them."
                )
        if self._behind:
            warn(
                f"{self.file} is behind on {len(self._behind):,} objects, such as {self._behind[0][:40]!r}, so their "
                "earlier reviews are kept. To change one, mark it in the new report and save that."
            )
        stranded = [name for name in sorted(self._stranded - self._followed) if any(self.by_id[name][:2])]
        if unknown := self.unknown + stranded:
            warn(f"{self.file}: {len(unknown):,} ids are of no object here, such as {unknown[0][:40]!r}.")

    def _ids_reviewed(self, table: pd.DataFrame) -> pd.Series:
        """Each object's id, or else the one that format 1 made from its scene's name, if only that has a review."""
        names = table["id"].copy()
        if unknown := set(self.unknown) - set(names):
            for column in {"target", "spectrum"} & set(table):
                keys = table[["scene", column, "row", "col"]].to_numpy()
                released = pd.Series([object_id(*key) for key in keys], table.index, names.dtype)
                names = names.mask(released.isin(unknown) & ~names.isin(self.by_id), released)
        return names

    def _lost_by_scene(self, scenes: list[Settled]) -> dict[str, list[str]]:
        """The reviewed ids that are not in the table, under each scene whose objects may take them over."""
        of_identity = defaultdict(list)
        at_time = defaultdict(list)
        for scene in scenes:
            of_identity[scene.identity].append(scene)
            if scene.time and scene.footprint is not None:
                at_time[iso_time(scene.time)].append(scene)
        identity_by_key = {scene.key: scene.identity for scene in scenes}
        lost = defaultdict(list)
        for name in self.by_id.keys() & self.objects.keys() - self._followed:
            known = self.objects[name]
            if "identity" not in known and known["scene"] in identity_by_key:
                known = self.objects[name] = known | {"identity": identity_by_key[known["scene"]]}
            heirs = of_identity[known.get("identity")]
            if not heirs:
                # A product that was processed again has other values, but the same time and place.
                self._stranded.add(name)
                heirs = [
                    one for one in at_time[known.get("time")] if one.identity not in known.get("others", ())
                ]
            for scene in heirs:
                lost[scene.id].append(name)
        return lost

    def _inherited(self, rows: pd.DataFrame, lost: list[str]) -> dict[object, Review]:
        """An id changes with an object's peak and its group. It then takes the review of what it overlaps."""
        outlines = shapely.from_wkb(np.array([self.objects[name]["geometry"] for name in lost], object))
        met: dict[object, list[str]] = defaultdict(list)
        for at, other in shapely.STRtree(outlines).query(rows["geometry"].to_numpy(), "intersects").T:
            row = rows.iloc[at]
            is_same_material = self.objects[lost[other]]["target"] in (row["target"], row.get("spectrum"))
            if is_same_material and not row["geometry"].touches(outlines[other]):
                met[row.name].append(lost[other])
        agreed = {
            at: names for at, names in met.items() if len({self.by_id[name].verdict for name in names}) == 1
        }
        self._followed.update(*agreed.values())
        return {at: max(self.by_id[name] for name in names) for at, names in agreed.items()}

    def with_inherited(self, rows: list[Row]) -> dict[str, Review]:
        """The file's reviews, and those that these rows of the table of objects took over from another id."""
        by_words = {own[:2]: own for own in self.by_id.values() if any(own[:2])}
        taken = {str(row["id"]): by_words.get((row.get("verdict"), row.get("note"))) for row in rows}  # type: ignore[arg-type]
        return {name: own for name, own in taken.items() if own and name not in self.objects} | self.by_id

    def confusers(self, open_scene: Callable[[str], xr.Dataset]) -> list[xr.DataArray]:
        """The peak pixel of each false object. A scene is opened only for those that are new."""
        false = self._marked(FALSE)
        self._learnt_from[FALSE] = set(false)
        if len(false) > MOST_CONFUSERS:
            raise EcflowError(
                f"{len(false):,} objects are false, and at most {MOST_CONFUSERS:,} can serve as confusers. Set "
                "reviews.confusers to false, and give identify.confusers a library."
            )
        for name in sorted(false, key=lambda name: self.objects[name]["scene"]):
            if "spectrum" not in (known := self.objects[name]):
                try:
                    with computing_with(in_threads()), collected_warnings():
                        spectrum = _pixel(open_scene(known["scene"]), known["row"], known["col"])
                    self.objects[name] = known | {"spectrum": spectrum}
                except (EcflowError, OSError) as error:
                    warn(f"reviews: {name} cannot serve as a confuser. {reason_for(error)}")
        spectra = {name: self.objects[name].get("spectrum") for name in false}
        return [_as_target(f"false {name}", bands) for name, bands in spectra.items() if bands]

    def sightings(self) -> list[Sighting]:
        """Of the true objects. Each is taken once, since the sharper spectrum changes what the next search stores."""
        true = self._marked(TRUE)
        self._learnt_from[TRUE] = set(true)
        objects_of = functools.lru_cache(1)(lambda scene: read_objects(self.output.rows(scene, OBJECTS)))
        for name in sorted(true, key=lambda name: self.objects[name]["scene"]):
            if "sighting" not in (known := self.objects[name]):
                try:
                    seen = sighting_at(
                        objects_of(known["scene"]), known["row"], known["col"], known["target"]
                    )
                    self.objects[name] = known | {"sighting": seen}
                except EcflowError:
                    warn(
                        f"reviews: {name} sharpens nothing until its scene, {known['scene']}, has been searched."
                    )
        return [seen for name in true if (seen := self.objects[name].get("sighting"))]

    def save(self) -> None:
        content = {
            "file": str(self.file) if self.is_named else None,
            "reviews": {name: list(review) for name, review in self.by_id.items()},
            "objects": dict(self.objects),
        }
        if content != self._saved and (self._saved or any(content.values())):
            self.output.write_document(REVIEWED, "reviewed", content)
            self._saved = content

    def _marked(self, verdict: str) -> list[str]:
        return sorted(name for name in self.objects if self.by_id.get(name, Review()).verdict == verdict)


def _merged(kept: dict[str, Review], in_file: dict[str, Review]) -> dict[str, Review]:
    """A file without times is the whole truth. One from a report may come from an old copy, and undoes nothing."""
    has_times = any(own.verdict_time or own.note_time for own in in_file.values())

    def later(old: str, old_time: int, new: str, new_time: int) -> tuple[str, int]:
        if new_time:
            return (new, new_time) if new_time >= old_time else (old, old_time)
        # What was typed by hand comes just after what the results held, and so before any newer mark in a browser.
        is_typed = new != old and (new or not has_times)
        return (new, old_time + 1) if is_typed else (old, max(old_time, int(old != "")))

    merged = dict(kept) if has_times else {}
    for name, new in in_file.items():
        old = kept.get(name, Review())
        verdict, verdict_time = later(old.verdict, old.verdict_time, new.verdict, new.verdict_time)
        note, note_time = later(old.note, old.note_time, new.note, new.note_time)
        merged[name] = Review(verdict, note, verdict_time, note_time)
    return merged


def _pixel(scene: xr.Dataset, row: int, col: int) -> list[Row]:
    spectrum = target_from_scene(scene, pixel=(row, col))[0].drop_vars("target")
    if "good_band" in scene.coords:
        spectrum = spectrum.where(scene["good_band"].values.astype(bool))
    return json.loads(spectrum.to_dataframe("value").to_json(orient="records", double_precision=15))


def _as_target(name: str, bands: list[Row]) -> xr.DataArray:
    columns = {key: np.array([band[key] for band in bands], float) for key in bands[0]}
    values = columns.pop("value")[None]
    return xr.DataArray(
        values, {"target": [name]} | {k: ("band", v) for k, v in columns.items()}, ("target", "band")
    )

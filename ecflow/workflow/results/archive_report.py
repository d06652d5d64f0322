"""The report of a workflow's output folder, and the copy of it that runs keep up to date there."""

import base64
import contextlib
import hashlib
import html
import io
import re
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from PIL import Image

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.digest import digest
from ecflow.model.objects import Facts, Objects, is_rejected
from ecflow.model.result import Result
from ecflow.readers.stores import open_scores
from ecflow.report.evidence import with_evidence, with_ids
from ecflow.report.page import (
    MOST_REJECTED,
    MOST_ROWS,
    Page,
    numbered,
    records_of,
    title_of,
    within_limits,
    write_page,
)
from ecflow.report.score_maps import STATISTICS
from ecflow.stages.computed import with_computed
from ecflow.stages.scene_link import scene_of
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.storage.objects import read_objects
from ecflow.workflow.faults import reason_for, storage_faults
from ecflow.workflow.results.edits import WrittenTables, area_of
from ecflow.workflow.results.index import in_parallel
from ecflow.workflow.results.output import DETECTIONS, HISTORY, OBJECTS, RECORDS, REPORT, SITES, Output
from ecflow.workflow.results.quicklooks import Quicklook
from ecflow.workflow.results.records import DONE, FAILED, Record
from ecflow.workflow.results.reviews import Reviews
from ecflow.workflow.results.status import Status, workflow_status
from ecflow.workflow.results.tables import changes_of, read_table

PICTURES = 200
# The rejected candidates that are shown come from so many of the best scenes.
SCENES_OF_REJECTED = 20
# The last line of the folder's own report: what it was made from, and the checksum of all before it.
_SEAL = re.compile(rb"<!-- Runs keep this page up to date: (\w+) (\w+) -->\n\Z")
# How the pages of release 1 end.
_OLD_FOOTER = re.compile(rb"<footer>Made by ecflow [\w.]+ This page needs no network.</footer>")


def write_archive_report(
    folder: PathOrUrl,
    path: PathOrUrl,
    *,
    evidence: int = 200,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write the report of a workflow's output folder, as one page that needs no network.

    Args:
        folder: The output folder, as a path or URL.
        path: The page to write, as a path or URL. Later runs refresh one that is `report.html` in the folder.
        evidence: How many of the best scenes show their picture. Every object has its chip and spectra.
        overwrite: Replace a file that is there.
        storage_options: For fsspec, to read the folder and to write the page.

    Returns:
        None. Open the page in a browser.

    Example:
        >>> ecflow.write_archive_report("finished", "archive.html", evidence=0)
    """
    if isinstance(evidence, bool) or not isinstance(evidence, Integral) or evidence < 0:
        raise EcflowError(f"evidence must be a whole number of 0 or more, not {evidence!r}.")
    file = Location(path, storage_options)
    with storage_faults():
        file.check_vacant(overwrite)
        _write(workflow_status(folder, storage_options=storage_options), file, int(evidence))


def check_report_replaceable(output: str, overwrite: bool) -> None:
    file = Location(output).child(REPORT)
    file.check_vacant(overwrite=True)
    if not overwrite and file.exists() and _stamp_in(file) is None:
        raise EcflowError(
            f"{file} was edited, or no run made it. Move it, replace it with --overwrite, or choose another folder."
        )


def refresh_report(status: Status, is_wanted: bool = False, overwrite: bool = False) -> None:
    """Write the folder's own report again if it is out of date. One that `is_wanted` is written if it is missing."""
    file = status.output.child(REPORT)
    with storage_faults():
        stamp = _stamp_in(file)
        may_write = stamp is not None or overwrite or (is_wanted and not file.exists())
        if may_write and stamp != _stamp_of(status, PICTURES):
            _write(status, file, PICTURES)


def withdraw_report(output: Output) -> None:
    """With the tables. What is left in its place tells the reader, and the next run, that a report is due."""
    if _stamp_in(file := output.child(REPORT)) is not None:
        text = (
            f"The results in {output.name} are being made again. This page returns when a run has finished."
        )
        file.write_bytes(
            _sealed(f'<!doctype html>\n<meta charset="utf-8">\n<p>{html.escape(text)}\n', "due").encode()
        )
        _remove_old_pages(file)


def _write(status: Status, file: Location, pictures: int) -> None:
    text = _Gathering(status, pictures).page.html()
    is_own = file.location == status.output.child(REPORT).location
    write_page(_sealed(text, _stamp_of(status, pictures)) if is_own else text, file, overwrite=True)
    _remove_old_pages(file)


def _stamp_of(status: Status, pictures: int) -> str:
    return digest(WrittenTables(status.output, None).published.stamp, status.state, pictures)


def _sealed(text: str, stamp: str) -> str:
    checksum = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return f"{text}<!-- Runs keep this page up to date: {stamp} {checksum} -->\n"


def _stamp_in(file: Location) -> str | None:
    """None if the file is missing, or is not as a run left it."""
    content = file.read_bytes() or b""
    if seal := _SEAL.search(content, max(len(content) - 200, 0)):
        is_whole = hashlib.sha256(content[: seal.start()]).hexdigest() == seal[2].decode()
        return seal[1].decode() if is_whole else None
    return "old" if _OLD_FOOTER.search(content) else None


def _remove_old_pages(file: Location) -> None:
    """Release 1 wrote a page for each scene beside the report."""
    folder = file.sibling(f"{file.stem}-scenes")
    names = folder.names()
    for name in names:
        if name.endswith(".html") and _OLD_FOOTER.search(folder.child(name).read_bytes() or b""):
            folder.child(name).remove()
    if names and not folder.names():
        folder.remove(recursive=True)


class _Gathering:
    """Fills a page from the folder's tables and from each scene's stored objects."""

    def __init__(self, status: Status, pictures: int) -> None:
        self.output = status.output
        self.area = area_of(self.output)
        self.has_objects = status.objects is not None
        name = OBJECTS if self.has_objects else DETECTIONS
        if (table := read_table(self.output, name)) is None:
            raise EcflowError(
                f"{self.output} has no table of {name} yet. Let its run finish, or run it again."
            )
        table = numbered(with_ids(table))
        listed = table[~is_rejected(table)]
        shown = within_limits(table)
        sites = read_table(self.output, SITES) if self.has_objects and status.done > 1 else None
        history = None if sites is None else read_table(self.output, HISTORY)
        if sites is not None and history is not None and len(history):
            shown = shown.join(sites.set_index("id")["change"], on="site")
        rows_of = dict(iter(shown.groupby("scene", sort=False)))
        scenes = _scenes_table(status, listed, rows_of)
        done = scenes["scene"][scenes["error"] == ""].tolist()

        title = done[0] if status.total == len(done) == 1 else self.output.name
        page = self.page = Page(title, listed["target"], shown, min(len(done), pictures))
        page.lists = {title_of(table): [], SITES.title(): [], "Rejected": []}
        page.totals = {title_of(table): len(listed), "Scenes": status.done + status.failed, "Rejected": 0}
        self._say_what_happened(status)
        self._rejected_left = MOST_REJECTED
        self._scenes_left = min(len(done), SCENES_OF_REJECTED)
        number_of = {}
        for rank, (scene, record) in enumerate(in_parallel(lambda one: Record.read(self.output, one), done)):
            rows = rows_of.get(scene, shown.iloc[:0])
            number_of[scene] = self._add_scene(record or Record(scene, "", DONE), rows, rank < pictures)
        if status.total > 1 or status.failed:
            page.lists["Scenes"] = [
                {"cells": one, "scene": number_of.get(one["scene"])} for one in records_of(scenes)
            ]
        if self.has_objects:
            self._add_reviews(listed, shown, sites)
        if history is not None and "change" in shown:
            page.add_history(history, shown)
        page.lists = {name: rows for name, rows in page.lists.items() if rows or name == title_of(table)}

    def _say_what_happened(self, status: Status) -> None:
        page = self.page
        if status.total > 1:
            page.summary = [f"{status.done:,} of {status.total:,} scenes searched", *changes_of(status)]
        if status.state != "finished":
            page.say("wrong", [f"The run is {status.state}, so this is not the whole archive."])
        if status.failed:
            page.say(
                "wrong", [f"{status.failed:,} of the scenes could not be searched. The tab Scenes says why."]
            )
        for scene, text in status.mismatches.items():
            page.say("wrong", [f"Wrong scores are left out. {text}"], scene)
        page.say("warning", WrittenTables(self.output, None).published.warnings)
        if status.done > MOST_ROWS and status.warned:
            page.say("note", [f"The warnings of the scenes that are not shown are in {RECORDS}/."])

    def _add_scene(self, record: Record, rows: pd.DataFrame, has_picture: bool) -> int:
        objects = self._objects_of(record, rows, has_picture) if len(rows) or self._scenes_left else None
        facts = objects.facts if objects else self._with_thumbnail(record.scene, None)
        if not has_picture:
            facts = replace(facts, picture="", material_picture="")
        facts = replace(facts, name=record.scene, time=record.time, warnings=record.warnings)
        number = self.page.add_scene(facts)
        if objects:
            self.page.add_objects(objects, number)
        return number

    def _with_thumbnail(self, scene: str, facts: Facts | None) -> Facts:
        quicklook = Quicklook.read(self.output, scene)
        if quicklook is None:
            return facts or Facts("", (1, 1))
        width, height = Image.open(io.BytesIO(quicklook.picture)).size if quicklook.picture else (1, 1)
        picture = base64.b64encode(quicklook.picture).decode()
        return replace(facts or Facts("", (height, width)), picture=picture, corners=quicklook.corners)

    def _objects_of(self, record: Record, rows: pd.DataFrame, may_read_scene: bool) -> Objects:
        """The tables' rows with their evidence, and the scene's share of the rejected candidates."""
        share = self._rejected_left // self._scenes_left if self._scenes_left else 0
        self._scenes_left = max(self._scenes_left - 1, 0)
        try:
            if OBJECTS not in record.rows:
                return self._from_store(record.scene, rows, may_read_scene)
            stored = read_objects(self.output.rows(record.scene, OBJECTS))
            if not set(rows["id"]) <= stored.evidence.keys():
                raise EcflowError("It is being searched again.")
        except (EcflowError, OSError) as error:
            text = f"Its pictures and spectra are left out. {reason_for(error)}"
            warn(f"{record.scene}: {text}")
            self.page.say("warning", [text], record.scene)
            return Objects.of(rows)
        rejected = self.area.rows_within(stored.rejected) if self.area else stored.rejected
        self.page.totals["Rejected"] += len(rejected)
        more = pd.DataFrame(rejected.head(share)).assign(scene=record.scene)
        more["number"] = MOST_REJECTED - self._rejected_left + 1 + np.arange(len(more))
        self._rejected_left -= len(more)
        return replace(stored, rows=pd.concat([rows[~is_rejected(rows)], more]))

    def _from_store(self, scene: str, rows: pd.DataFrame, may_read_scene: bool) -> Objects:
        """Detections have no stored evidence, and nor have the objects of format 1."""
        options = self.output.storage_options
        with computing_with(in_threads()), collected_warnings():
            try:
                scores = open_scores(self.output.store(scene).location, storage_options=options)
            except EcflowError:
                return Objects.of(rows)
            objects = Objects.of(rows, scores)
            if may_read_scene and len(rows):
                with contextlib.suppress(EcflowError, OSError):
                    result = with_computed(Result.of(scores), STATISTICS)[0]
                    return with_evidence(objects, scene_of(result, None, options), result)
        return replace(objects, facts=self._with_thumbnail(scene, objects.facts))

    def _add_reviews(self, listed: pd.DataFrame, shown: pd.DataFrame, sites: pd.DataFrame | None) -> None:
        reviews = Reviews.last_used(self.output)
        is_reviewed = (listed.reindex(columns=["verdict", "note"]).fillna("") != "").any(axis=1)
        held = reviews.with_inherited(listed[is_reviewed].to_dict("records"))
        self.page.reviews = {"project": digest(str(self.output)), "file": str(reviews.file), "held": held}
        if sites is not None:
            # The page works out each site's verdict from those of its objects, shown or not.
            members = listed[listed["id"].isin([*held, *shown["id"]])].groupby("site")["id"].agg(list)
            self.page.totals["Sites"] = len(sites)
            cells = records_of(sites[sites["id"].isin(shown["site"])].drop(columns=["verdict", "time"]))
            self.page.lists["Sites"] = [{"cells": one, "members": members[one["id"]]} for one in cells]


def _scenes_table(status: Status, listed: pd.DataFrame, first: Iterable[str]) -> pd.DataFrame:
    """Those with rows on the page, best first. Then, as far as there is room, those that failed and the rest."""
    statuses = status.table().set_index("scene")
    counts = listed["scene"].value_counts()
    failed = statuses.index[statuses["state"] == FAILED]
    others = dict.fromkeys([*first, *failed[:MOST_ROWS], *listed["scene"].unique(), *statuses.index])
    names = pd.Series([*others][: MOST_ROWS + max(MOST_REJECTED, len(failed[:MOST_ROWS]))], dtype=str)
    errors = names.map(statuses["error"]).fillna("")
    return pd.DataFrame({"scene": names, "found": names.map(counts).fillna(0).astype(int), "error": errors})

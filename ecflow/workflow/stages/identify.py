"""The third stage: say what each object is, for the table of objects."""

import contextlib
from collections.abc import Mapping, Sequence

import pandas as pd
import shapely
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.model.objects import IDENTIFIED_COLUMNS, object_id
from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.model.targets import Anomalies, Library, Solids
from ecflow.stages.identify.api import RECIPE_VERSION, identify_in
from ecflow.stages.identify.groups import materials_of
from ecflow.stages.identify.maps import ScoreMaps, maps_of
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.runner_ups import RUNNER_UPS, as_json, runner_ups_record
from ecflow.workflow.config.loading import errors_under
from ecflow.workflow.results.records import CHOSEN, LISTED_SPECTRA, OBJECTS, Row, StageRecord, Table, rows_of
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.inputs import SharedInputs
from ecflow.workflow.stages.base import SceneWork, Stage
from ecflow.workflow.stages.detect import DetectStage, names_in
from ecflow.workflow.stamps import digest

MOST_PER_SCENE, MOST_DRAWN = 10_000, 12


class IdentifyStage(Stage[IdentifyOptions]):
    """The options of ecflow.identify."""

    name, options_class = "identify", IdentifyOptions
    table = Table(
        OBJECTS,
        tuple(IDENTIFIED_COLUMNS),
        IDENTIFIED_COLUMNS | {"geometry": str, "reason": str},
        highest_first="evidence",
    )

    def __init__(self, given: dict[str, object], inputs: SharedInputs, earlier: Sequence[Stage]) -> None:
        super().__init__(given, inputs, earlier)
        detection = next(stage for stage in earlier if isinstance(stage, DetectStage))
        self.kind = Library.of(detection.targets).kind
        if given and self.kind is not Solids:
            raise EcflowError("identify: it is for solid targets, and this workflow has none. Leave it out.")
        if isinstance(groups := self.options.groups, Mapping):
            # The first pattern that matches wins, so their order counts.
            self.settings_stamp = digest(self.settings_stamp, list(groups))
        confusers = self.options.confusers
        with errors_under(self.name):
            materials_of(
                detection.target_names + ([] if confusers is None else names_in(xr.DataArray(confusers))),
                self.options.groups,
            )

    @classmethod
    def is_wanted(cls, inputs: SharedInputs, has_section: bool) -> bool:
        return has_section or issubclass(Library.of(inputs.targets or None).kind, Solids)

    def add_confusers(self, spectra: list[xr.DataArray]) -> None:
        if spectra:
            given = self.options.confusers
            self.options = self.options.replace(confusers=spectra if given is None else [given, *spectra])
            self.settings_stamp = digest(self.settings_stamp, spectra)

    def stamp(self, entry: SceneEntry) -> str:
        return digest(super().stamp(entry), RECIPE_VERSION)

    def run(self, work: SceneWork, earlier: StageRecord | None) -> StageRecord:
        if self.kind is Anomalies:
            return StageRecord(facts={})
        maps = maps_of(work.fitted_run) if work.fitted_run else ScoreMaps(Result.of(work.scores))
        given = maps.result, Scene.of(work.scene), self.options_for(work)
        with work.spreading(work.scene["cube"]) if work.fitted_run else contextlib.nullcontext():
            found = identify_in(maps, *given[1:])
        # The scene's page draws these, and has neither the confusers nor the groups.
        stored = set() if work.fitted_run else set(maps.result.targets)
        drawn = [name for name in found["runner_up"].head(MOST_DRAWN).dropna() if name not in stored]
        spectra = {RUNNER_UPS: runner_ups_record(drawn, *given)}
        if work.fitted_run:
            spectra[LISTED_SPECTRA] = _listed_spectra(found, maps.result)
        chosen = {CHOSEN: names} if (names := sorted(self.options.arguments())) else {}
        return StageRecord(facts=found.attrs | spectra | chosen, rows=object_rows(found, work.entry))


def _listed_spectra(found: pd.DataFrame, result: Result) -> dict[str, list[float | None]]:
    """Those that the rows name, or else the first, from which the scene's page can make its maps again."""
    names = found["spectrum"].head(MOST_PER_SCENE).unique().tolist() or result.targets[:1]
    spectra = (
        result.untransformed.dataset["target_spectrum"].sel(target=names).transpose("target", ...).values
    )
    return {name: as_json(spectrum) for name, spectrum in zip(names, spectra, strict=True)}


def object_rows(found: pd.DataFrame, entry: SceneEntry, bar: str = "identify.min_evidence") -> list[Row]:
    """For a record: with ids that hold wherever the archive is kept, and outlines as hexadecimal WKB.

    `bar` is the setting that shortens the list.
    """
    if len(found) > MOST_PER_SCENE:
        warn(f"Only the best {MOST_PER_SCENE:,} of {len(found):,} objects are kept. Raise {bar}.")
    found = found.iloc[:MOST_PER_SCENE]
    ids = [object_id(entry.id, *key) for key in found[["target", "row", "col"]].itertuples(index=False)]
    return rows_of(found.assign(id=ids, geometry=shapely.to_wkb(found["geometry"].to_numpy(), hex=True)))

"""The first stage: score a scene, and store its maps in `scenes/<id>.zarr`."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ecflow.detectors.stored import detector_record
from ecflow.errors import ChangedInput, EcflowError, collected_warnings, warn
from ecflow.model.result import labels
from ecflow.model.targets import NO_TARGET, Gases, Library, Solids
from ecflow.model.targets.base import unique_names
from ecflow.model.targets.gases import as_released
from ecflow.readers.stores import open_scores
from ecflow.stages.detect.api import detect, plan_detection
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.plan import check_detection
from ecflow.storage.fences import Superseded
from ecflow.storage.store import KIND, Store
from ecflow.version import ENGINE_VERSION
from ecflow.workflow.config.loading import errors_under
from ecflow.workflow.results.output import Output
from ecflow.workflow.results.records import StageRecord
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.inputs import SharedInputs
from ecflow.workflow.stages.added_targets import with_added_targets
from ecflow.workflow.stages.base import SceneWork, Stage
from ecflow.workflow.stamps import digest
from ecflow.writers.score_store import write

# Format 1 left recipes' versions out of its stamps, so only a later one is hashed.
_FIRST_VERSIONS = dict.fromkeys(("auto", "np-amf", "robust-mf", "quiet-ftmf"), 1)


class DetectStage(Stage[DetectOptions]):
    """The options of ecflow.detect. In the path of a layer, {stem} and {id} stand for the scene's."""

    name, options_class = "detect", DetectOptions

    def __init__(self, given: dict[str, object], inputs: SharedInputs, earlier: Sequence[Stage]) -> None:
        super().__init__(given, inputs, earlier)
        self.targets = inputs.targets[0] if len(inputs.targets) == 1 else inputs.targets or None
        with errors_under(self.name):
            detectors = check_detection(self.options, Library.of(self.targets))
        self.labels = [detector.label for detector in detectors]
        names = [name for target in inputs.targets for name in names_in(target)]
        self.target_names = unique_names(names) or [NO_TARGET]
        # Format 1 hashed these two even at their defaults.
        opening = {"variable": None, "cloud_mask": True} | inputs.opening.arguments()
        plugins = [detector_record([detector]) for detector in detectors if detector.token]
        built_in = (detector.recipe for detector in detectors if detector.recipe.built_in)
        revised = [(r.name, r.version) for r in built_in if r.version != _FIRST_VERSIONS.get(r.name)]
        self._settings = (
            self.given,
            sorted(self.scene_files),
            opening,
            *plugins,
            *self._corrections(),
            *revised,
            *[inputs.keep] * (inputs.keep != "all"),
        )
        self.settings_stamp = self._stamp_for(inputs.targets)
        self._takes_more_targets = (
            inputs.keep == "all"
            and Library.of(self.targets).kind is Solids
            and all(detector.scores_targets_apart for detector in detectors)
        )

    def stamp(self, entry: SceneEntry) -> str:
        if entry.error:
            raise EcflowError(entry.error)
        return self._with_files(self.settings_stamp, entry)

    def lazy_result(self, work: SceneWork) -> xr.Dataset:
        return detect(work.scene, self.targets, **self.options_for(work).arguments())

    def join(self, work: SceneWork) -> None:
        if self.inputs.keep != "all":
            work.unkept = lambda: plan_detection(
                work.scene, self.targets, **self.options_for(work).arguments()
            )

    def run(self, work: SceneWork, earlier: StageRecord | None) -> StageRecord:
        if work.unkept:
            with work.spreading(work.scene["cube"]):
                _write(_kept_part(work), work, is_ours=earlier is not None)
        else:
            result = self._extended(work, work.extends) if work.extends else self.lazy_result(work)
            with work.spreading(result["score"]):
                if earlier is None or not self.is_intact(earlier, work.entry, work.output):
                    _write(result, work, is_ours=earlier is not None)
        return StageRecord(facts=Store(work.output.store(work.entry.id)).inventory())

    def is_intact(self, record: StageRecord, entry: SceneEntry, output: Output) -> bool:
        return Store(output.store(entry.id)).matches(record.facts)

    def can_extend(self, record: StageRecord, entry: SceneEntry, output: Output) -> bool:
        """Whether the store is what these settings gave before some of the targets were added."""
        if not (self._takes_more_targets and self.is_intact(record, entry, output)):
            return False
        try:
            then = self._targets_in(_stored(entry, output))
        except EcflowError:
            return False
        return bool(then) and record.stamp == self._with_files(self._stamp_for(then), entry)

    def withdraw(self, entry: SceneEntry, output: Output) -> None:
        Store(output.store(entry.id)).withdraw()

    def _stamp_for(self, targets: list[xr.DataArray]) -> str:
        return digest(ENGINE_VERSION, [*map(as_released, targets)], *self._settings)

    def _with_files(self, settings_stamp: str, entry: SceneEntry) -> str:
        return digest(settings_stamp, self.fingerprints([entry.location, *self.files_of(entry).values()]))

    def _targets_in(self, stored: xr.Dataset) -> list[xr.DataArray]:
        """Each file's spectra, without those that the store lacks."""
        held = np.isin(self.target_names, labels(stored, "target"))
        ends = np.cumsum([target.sizes["target"] for target in self.inputs.targets])
        files = zip(self.inputs.targets, np.split(held, ends[:-1]), strict=True)
        return [target.isel(target=own) for target, own in files if own.any()]

    def _extended(self, work: SceneWork, record: StageRecord) -> xr.Dataset:
        """The lazy result, with the stored maps in it where they still hold."""
        stored, options = _stored(work.entry, work.output), self.options_for(work).arguments()
        with collected_warnings():
            stored_plan = plan_detection(work.scene, self._targets_in(stored), **options)
        result = with_added_targets(plan_detection(work.scene, self.targets, **options), stored_plan, stored)
        if result is None:
            self.withdraw(work.entry, work.output)
            return self.lazy_result(work)
        for text in record.warnings or ():
            warn(text)
        return result

    def _corrections(self) -> Iterator[str]:
        """What release 1.0.0 ignored, so that the scores which it stored without it are made again."""
        if not self.options.alpha_floor and "auto" in self.labels:
            yield "alpha_floor"
        if self.options.refits and self.options.statistics is not None:
            yield "refits"
        if Library.of(self.targets).kind is Gases:
            yield "air mass, saturation and masks"


def names_in(target: xr.DataArray) -> list[str]:
    return [str(name) for name in target["gas" if "gas" in target.coords else "target"].values.flat]


def _stored(entry: SceneEntry, output: Output) -> xr.Dataset:
    store = output.store(entry.id)
    return open_scores(store.location, storage_options=store.storage_options)


def _kept_part(work: SceneWork) -> xr.Dataset:
    """Without maps, what is left is a saved background."""
    if work.fitted_run and work.inputs.keep == "best":
        return work.fitted_run.best()
    return work.scores.drop_dims(["detector", "target"]).drop_vars("quality")


def _write(result: xr.Dataset, work: SceneWork, is_ours: bool) -> None:
    """Write what is missing or damaged. A store that `is_ours` by its record may have lost even its attributes."""
    work.check(now=True)
    store = work.output.store(work.entry.id)
    try:
        kind = Store(store).attrs().get(KIND)
        # Scores and a background take each other's place when `keep` changes.
        if (is_ours and kind is None) or kind == ("background" if "score" in result else "scores"):
            Store(store).remove()
        write(result, store.location, resume=True, overwrite=True, storage_options=store.storage_options)
    except (ChangedInput, Superseded) as error:
        raise ConnectionError(str(error)) from error  # another try may succeed

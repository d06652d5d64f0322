"""The second stage: list the objects in a scene's scores, for the table of detections."""

from collections.abc import Sequence

from ecflow.errors import ChangedInput, EcflowError, warn
from ecflow.model.objects import COLUMN_TYPES, COLUMNS
from ecflow.model.option_kinds import WholeNumber
from ecflow.model.options import option
from ecflow.model.result import positions_of
from ecflow.model.targets import Library, Solids
from ecflow.stages.find.api import find
from ecflow.stages.find.options import FindOptions
from ecflow.storage.checked import DamagedStore
from ecflow.workflow.config.loading import errors_under
from ecflow.workflow.faults import is_unreachable
from ecflow.workflow.results.records import DETECTIONS, StageRecord, Table, rows_of
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.inputs import SharedInputs
from ecflow.workflow.stages.base import SceneWork, Stage
from ecflow.workflow.stages.detect import DetectStage
from ecflow.workflow.stamps import digest

# Format 1 hashed these even at their defaults.
_ALWAYS_STAMPED = ("pfa", "detector", "threshold", "min_pixels", "max_per_scene")
# Raise it with any change that moves the list, so that workflows search their stored scores again.
RECIPE_VERSION = 1


class FindStageOptions(FindOptions):
    max_per_scene: int = option(
        10_000, WholeNumber(1, 1_000_000), "The most detections to keep from one scene."
    )


class FindStage(Stage[FindStageOptions]):
    """Which pixels become detections."""

    name, options_class = "find", FindStageOptions
    # Scores do not compare between scenes or sensors, but false-alarm rates do.
    table = Table(DETECTIONS, tuple(COLUMNS), COLUMN_TYPES, lowest_first="pfa", highest_first="score")

    def __init__(self, given: dict[str, object], inputs: SharedInputs, earlier: Sequence[Stage]) -> None:
        # The file's one name arrives as a list, but only a bare "all" means every one.
        given = {name: v[0] if isinstance(v, list) and len(v) == 1 else v for name, v in given.items()}
        super().__init__(given, inputs, earlier)
        detection = next(stage for stage in earlier if isinstance(stage, DetectStage))
        with errors_under("find.detector"):
            positions_of(self.options.detector, detection.labels, "detector")
        with errors_under("find.target"):
            positions_of(self.options.target, detection.target_names, "target")

    @classmethod
    def is_wanted(cls, inputs: SharedInputs, has_section: bool) -> bool:
        """It needs every map, which a search of solids that keeps fewer never computes."""
        return has_section or inputs.keep == "all" or Library.of(inputs.targets or None).kind is not Solids

    def stamp(self, entry: SceneEntry) -> str:
        always = {name: getattr(self.options, name) for name in _ALWAYS_STAMPED}
        return digest(always | self.given, entry.time, *[RECIPE_VERSION] * (RECIPE_VERSION > 1))

    def run(self, work: SceneWork, earlier: StageRecord | None) -> StageRecord:
        scores, most = work.scores, self.options.max_per_scene
        try:
            found = find(scores, **FindOptions.of(vars(self.options), "max_per_scene").arguments())
        except EcflowError as error:
            if isinstance(error, DamagedStore | ChangedInput) or is_unreachable(error):
                raise
            # The settings were checked at the start, so the scene is too small to calibrate.
            warn(f"The scores are stored, but no detections are listed. {error}")
            return StageRecord(facts=[])
        if len(found) > most:
            warn(f"Only the best {most:,} detections are kept. Lower find.pfa, or raise find.max_per_scene.")
        return StageRecord(facts=found.attrs["calibration"], rows=rows_of(found.iloc[:most]))

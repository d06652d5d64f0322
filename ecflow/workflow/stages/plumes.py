"""For a gas, the stage in place of `identify`: list the plumes, for the table of objects."""

from collections.abc import Sequence

from ecflow.errors import EcflowError, warn
from ecflow.model.result import Result, positions_of
from ecflow.model.scene import Scene
from ecflow.model.targets import Gases, Library
from ecflow.readers.tables import read_winds
from ecflow.stages.plumes.api import PLUMES_VERSION, plumes_in
from ecflow.stages.plumes.options import PlumeOptions, PlumesByScene
from ecflow.stages.plumes.table import PLUME_COLUMNS
from ecflow.storage.locations import Location
from ecflow.workflow.config.loading import errors_under, resolve
from ecflow.workflow.results.records import OBJECTS, StageRecord, Table
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.inputs import SharedInputs
from ecflow.workflow.stages.base import SceneWork, Stage
from ecflow.workflow.stages.detect import DetectStage
from ecflow.workflow.stages.identify import object_rows
from ecflow.workflow.stamps import digest


class PlumesStage(Stage[PlumesByScene]):
    """The options of ecflow.find_plumes, and a table of winds by scene."""

    name, options_class = "plumes", PlumesByScene
    table = Table(
        OBJECTS,
        tuple(PLUME_COLUMNS),
        PLUME_COLUMNS | {"geometry": str, "reason": str},
        highest_first="significance",
    )

    def __init__(self, given: dict[str, object], inputs: SharedInputs, earlier: Sequence[Stage]) -> None:
        # The table is not stamped as a file, so that a new row redoes its own scene alone.
        path, given = given.get("winds"), {name: value for name, value in given.items() if name != "winds"}
        super().__init__(given, inputs, earlier)
        detection = next(stage for stage in earlier if isinstance(stage, DetectStage))
        if Library.of(detection.targets).kind is not Gases:
            raise EcflowError("plumes: it is for gases, and this workflow has none. Leave it out.")
        if self.options.target == ["all"]:
            self.options = self.options.replace(target="all")
        with errors_under("plumes.target"):
            positions_of(self.options.target, detection.target_names, "target")
        self.winds: dict[str, dict[str, float]] | None = None
        if path is not None:
            location = resolve(str(path), inputs.folder)
            with errors_under("plumes.winds"):
                self.winds = read_winds(location, inputs.access.to_read(location))
            for scene, wind in self.winds.items():
                with errors_under(f"plumes.winds, at {scene}"):
                    self.options.replace(**wind)

    @classmethod
    def is_wanted(cls, inputs: SharedInputs, has_section: bool) -> bool:
        return has_section or Library.of(inputs.targets or None).kind is Gases

    def stamp(self, entry: SceneEntry) -> str:
        return digest(super().stamp(entry), self._wind_at(entry), PLUMES_VERSION)

    def run(self, work: SceneWork, earlier: StageRecord | None) -> StageRecord:
        options = PlumeOptions.of(self.options.arguments() | self._wind_at(work.entry))
        found = plumes_in(Result.of(work.scores), Scene.of(work.scene), options)
        if self.winds is not None and options.wind_speed is None and len(found):
            warn(f"The table of winds has no speed for {work.entry.id}, so its plumes have no rate.")
        return StageRecord(facts=found.attrs, rows=object_rows(found, work.entry, "plumes.significance"))

    def _wind_at(self, entry: SceneEntry) -> dict[str, float]:
        winds, file = self.winds or {}, Location(entry.location)
        return next(
            (winds[key] for key in (entry.id, entry.location, file.name, file.stem) if key in winds), {}
        )

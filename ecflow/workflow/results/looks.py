"""The looks at sites that a workflow's scenes give. Each is taken once, and kept in its scene's store."""

import contextlib
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.system import CPU_COUNT

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.digest import digest
from ecflow.stages.sites.change import covering_scenes, history_of
from ecflow.stages.sites.measuring import MEASURING_VERSION, Look, Site, looks_at
from ecflow.storage.objects import read_backdrop, read_objects
from ecflow.workflow.faults import reason_for, with_retries
from ecflow.workflow.results.index import SceneIndex, in_parallel
from ecflow.workflow.results.output import LOOKS, OBJECTS, Output
from ecflow.workflow.results.records import DONE
from ecflow.workflow.scene_run import SceneRun
from ecflow.workflow.settings import Settings

# Each holds a tile of its scene.
MOST_THREADS = 8


class Looks:
    def __init__(self, output: Output, index: SceneIndex, settings: Settings, retries: int) -> None:
        self.output = output
        self.index = index
        self.settings = settings
        self.retries = retries
        self.faults: dict[str, str] = {}  # by scene, of those that could not be read again

    def history(self, sightings: pd.DataFrame) -> pd.DataFrame:
        """For objects with their `site`, best first. A run that was stopped reads no scene for it."""
        scenes = self.index.in_state(DONE)
        due = covering_scenes(sightings, [(one.id, one.time, one.footprint) for one in scenes])
        # A look holds for as long as its own scene does, and that of the sighting which says what to look for.
        versions = {one.id: digest(MEASURING_VERSION, one.version)[:12] for one in scenes}
        keys = due["object"].str.cat([due[name].map(versions).astype(str) for name in ("source", "scene")])
        of_scene = dict(iter(due.set_index(keys).groupby("scene")))
        looks = dict(in_parallel(partial(self._tried, self._kept), of_scene))
        missing = due[[key not in looks[scene] for scene, key in zip(due["scene"], keys, strict=True)]]
        if len(missing) and not self.index.left:
            sites: dict[str, Site] = {}
            for source, own in missing.groupby("source")["object"]:
                sites |= self._tried(partial(self._sites, own.unique()), str(source))

            def completed(scene: str) -> dict[str, Look]:
                return self._completed(scene, of_scene[scene]["object"], looks[scene], sites)

            waiting = missing["scene"][missing["object"].isin(sites.keys())].unique()
            for scene, own in in_parallel(
                partial(self._tried, completed), waiting, min(CPU_COUNT, MOST_THREADS)
            ):
                looks[scene] |= own
        if self.faults:
            scene, reason = min(self.faults.items())
            warn(f"The sites cannot be measured in {len(self.faults):,} scenes, such as {scene}. {reason}")
        found = [looks[scene].get(key, Look()) for scene, key in zip(due["scene"], keys, strict=True)]
        return history_of(due, found, sightings)

    def _tried(self, read: Callable[[str], dict], scene: str) -> dict:
        try:
            return with_retries(partial(read, scene), self.retries)
        except (EcflowError, OSError) as error:
            self.faults[scene] = self.settings.presentable(reason_for(error))
            return {}

    def _kept(self, scene: str) -> dict[str, Look]:
        """Nothing if the file is missing or damaged."""
        content = io.BytesIO(self.output.rows(scene, LOOKS).read_bytes() or b"")
        with contextlib.suppress(pa.ArrowException, OSError):
            columns = (
                pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False).to_pydict()
            )
            return {key: Look(*look) for key, *look in zip(*columns.values(), strict=True)}
        return {}

    def _sites(self, names: Sequence[str], scene: str) -> dict[str, Site]:
        if (backdrop := read_backdrop(self.output.backdrop(scene))) is None:
            return {}
        return Site.of(replace(read_objects(self.output.rows(scene, OBJECTS)), backdrop=backdrop), names)

    def _completed(
        self, scene: str, wanted: pd.Series, kept: Mapping[str, Look], sites: Mapping[str, Site]
    ) -> dict[str, Look]:
        """`wanted` has the id of a site's best object for each key."""
        if (backdrop := read_backdrop(self.output.backdrop(scene))) is None:
            return {}
        looks = {key: kept[key] for key in wanted.index if key in kept}
        new = {key: sites[name] for key, name in wanted.items() if key not in kept and name in sites}
        run = SceneRun(self.index.entries[scene], self.settings, self.output)
        session = self.settings.session(run.entry)
        with (
            contextlib.closing(session),
            session.current(),
            computing_with(in_threads()),
            collected_warnings(),
        ):
            taken = looks_at(list(new.values()), run.scene, backdrop, run.search.detecting.mask)
        looks.update(zip(new, taken, strict=True))
        rows = pd.DataFrame(looks.values(), pd.Index(looks, name="key")).reset_index()
        file = self.output.rows(scene, LOOKS)
        file.parent.remove_drafts()  # of a run that was killed here
        file.write_bytes(rows.to_parquet(write_page_checksum=True))
        return looks

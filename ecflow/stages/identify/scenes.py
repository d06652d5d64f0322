"""The objects of one scene: from what its first pass says, through one more read, to the table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import loaded
from ecflow.errors import NoBackground, collected_warnings
from ecflow.graph.schedulers import current_scheduler
from ecflow.graph.tasks import Graph
from ecflow.kernels.blas import single_threaded
from ecflow.model.groups import materials_of
from ecflow.model.mismatch import mismatch_of
from ecflow.model.objects import Backdrop, Facts, Objects
from ecflow.model.result import SAMPLED, Result
from ecflow.model.scene import Scene
from ecflow.stages.calibration import COORDINATES, as_scored, band_errors
from ecflow.stages.computed import with_computed
from ecflow.stages.detect.blocks import Blocks, Inputs
from ecflow.stages.detect.first_pass import scan_scene
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.detect.plan import Plan
from ecflow.stages.identify.finder import Finder, Ground
from ecflow.stages.identify.material_maps import first_look, in_units, material_maps
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.ruled_out import smallest_fractions
from ecflow.stages.identify.scores import COLUMNS, detector_columns
from ecflow.stages.identify.table import MEASURES, listing_of
from ecflow.stages.pictures import choose_bands, with_pictures

STATISTICS = ("mean", "covariance", "count", "band_used")


@dataclass(frozen=True)
class Identification:
    """A scene that is ready to be searched."""

    result: Result  # or the material maps, if the scene has no background
    run: FittedRun | None  # that gives the result
    graph: Graph
    blocks: Blocks
    ground: Ground
    targets: pd.DataFrame  # in rows by name, in the bands used
    materials: Mapping[str, str]  # that their library states

    @classmethod
    def of(cls, result: Result, scene: Scene, run: FittedRun | None = None) -> "Identification":
        """Without the run, the scene is read to draw its sample again."""
        settings, measured = result.settings, result.untransformed.dataset
        spectra = measured["target_spectrum"].transpose("target", ...).data
        result, spectra = with_computed(result, STATISTICS, spectra)
        stored, loading = result.dataset, float(settings.get("loading") or 0)
        used, count = np.asarray(result.untransformed.bands_used, bool), int(stored["count"])
        own = None
        if run and not (settings.get("transform") or settings.get("statistics")):
            graph, blocks, sample = run.branch("identify"), run.fitted.blocks, run.sample
        else:
            graph, scene, mask = Graph(), as_scored(scene, measured), run and run.plan.pixels.mask
            if not run:
                # Whatever has no score is left out, be it by the run's mask or by the user's own.
                unscored = result.layers["score"][0].isnull().all("target").data
                mask = scene.layer(unscored, "mask").persist(scheduler=current_scheduler().get)
            rows = stored[SAMPLED].values.astype(bool) if SAMPLED in stored else None
            pixels = Inputs(scene, used, mask, bands_chosen=True, sampled=rows)  # type: ignore[arg-type]
            blocks, sample, own = _sampled(graph, Blocks(graph, pixels))
        # A transform may bend mixtures and hide features, so the spectra are fitted as they were measured.
        moments, is_own = own, len(sample) > 1
        if not settings.get("transform"):
            covariance = loaded(stored["covariance"].values[np.ix_(used, used)], loading)
            moments = Moments(count, stored["mean"].values[used], covariance * count)
            # A crop of a result is judged as the whole is, and what was left out of the statistics stays so.
            is_crop = own is not None and own.count < count
            is_own &= not (is_crop or settings.get("statistics") or settings.get("exclude"))
        searched = math.prod(result.shape) if settings.get("statistics") or settings.get("sample") else count
        scene = blocks.pixels.scene
        ground = Ground(scene.bands, used, sample, moments, is_own, loading, searched, band_errors(scene))
        stated = map(str, np.ravel(measured.coords.get("material", [])))
        targets = pd.DataFrame(spectra[:, used], result.targets)
        return cls(
            result, run, graph, blocks, ground, targets, dict(zip(result.targets, stated, strict=False))
        )

    @classmethod
    def without_background(cls, plan: Plan, options: IdentifyOptions) -> "Identification | None":
        """By absorptions alone. None if the scene shows none, or the library has none in its bands."""
        graph = Graph()
        blocks = Blocks(graph, plan.pixels)
        (ground,) = graph.settle([first_look(graph, blocks, plan)])
        if plan.pixels.transform or not ground.white or not np.ptp(ground.sample):
            return None
        targets = in_units(ground, plan.request.targets, plan.sources)
        if not ground.absorptions(ground.library(targets, targets[:0], None)).regions:
            return None
        maps = material_maps(plan, options)
        note = "The scene has too few different pixels for a covariance, so only their absorptions were searched."
        maps.attrs["notes"] = f"{maps.attrs['notes']}\n{note}".strip()
        return cls(Result(maps), None, graph, blocks, ground, targets, plan.materials)

    def objects(self, options: IdentifyOptions, key: str) -> tuple[Objects, np.ndarray | None]:
        """For options whose files are open. The ids are made from `key`.

        With them comes a map of the pixels that were searched, unless the scene is very large.
        """
        scene, ground, result = self.blocks.pixels.scene, self.ground, self.result
        confusers = ground.confusers(options.confusers, bool(result.settings.get("rescale")))
        library = ground.library(self.targets, confusers, options.groups_or(self.materials))
        # Its matrices are too small to gain from threads.
        with single_threaded():
            finder = Finder.of(ground, library, options.min_evidence)
        finds = finder.search(self.graph, self.blocks, choose_bands(scene.bands, ground.used, None)[0])
        listing = listing_of(finds, finder, options, scene.shape)

        has_maps = "score" in result.dataset
        scores = detector_columns(result, self.run, listing) if has_maps else dict.fromkeys(COLUMNS, np.nan)
        table = listing.rows.assign(**scores)[["target", "row", "col", *MEASURES, "reason"]]
        # Older pandas would write a missing name as "None".
        table = table.astype(MEASURES).where(table.notna())
        wavelengths = scene.bands.wavelengths
        facts = Facts(
            key,
            scene.shape,
            wavelengths=None if wavelengths is None else wavelengths.tolist(),
            smallest_fractions=smallest_fractions(
                finder, ground.sample, listing.doubted, options.min_evidence
            ),
            mismatch=mismatch_of(result.dataset),
            options=self._recorded(options, confusers),
        )
        objects, colours = (
            Objects.found(result.dataset, table, listing.evidence, facts),
            finds.colours_on(scene.shape),
        )
        searched = None if colours is None else np.isfinite(colours[..., 0])
        objects = with_pictures(objects, scene, ground.used, colours=colours)
        backdrop = self.backdrop(finder.standing_out.ground) if finder.standing_out else None
        return replace(objects, backdrop=backdrop), searched

    def backdrop(self, moments: Moments) -> Backdrop:
        ground, frame = self.ground, self.blocks.pixels.scene.frame
        lines = {name: frame[name].values for name in COORDINATES if name in frame}
        return Backdrop(
            ground.used, ground.wavelengths, moments.mean, moments.covariance, ground.white or 0, lines
        )

    def _recorded(self, options: IdentifyOptions, confusers: pd.DataFrame) -> dict[str, object]:
        """As JSON, with the groups and confusers as they were settled."""
        record, used = options.arguments(), self.ground.used
        if options.groups is not None:
            names = [*self.targets.index, *confusers.index]
            record["groups"] = dict(zip(names, materials_of(names, options.groups), strict=True))
        if options.confusers is not None:
            on_all = confusers.set_axis(np.flatnonzero(used), axis=1).reindex(columns=range(len(used)))
            record["confusers"] = {name: spectrum.tolist() for name, spectrum in on_all.iterrows()}
        return record


def _sampled(graph: Graph, blocks: Blocks) -> tuple[Blocks, np.ndarray, Moments]:
    """The blocks less their wild pixels, and a sample and the moments of the rest. A small crop may have neither."""
    scanned, used = scan_scene(graph, blocks), blocks.pixels.usable
    nothing = blocks, np.empty((0, used.sum())), Moments.of([], int(used.sum()))
    try:
        with collected_warnings():  # `detect` has given them
            summary, _ = graph.settle([scanned.summary, scanned.screen])
    except NoBackground:
        return nothing
    is_alike = np.array_equal(summary.used, used)
    return (blocks.screened(scanned.screen), summary.sample.pixels, summary.moments) if is_alike else nothing

"""One read of a scene, in which workers fit every tile by both kinds of evidence."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ecflow.backgrounds.moments import Moments
from ecflow.errors import EcflowError, warn
from ecflow.graph.tasks import Graph, call
from ecflow.graph.tiling import choose_tiling
from ecflow.model.atmosphere import shows_atmosphere
from ecflow.model.bands import Bands
from ecflow.model.targets import Library, Solids, Spectra
from ecflow.model.targets.matching import on_bands
from ecflow.model.targets.scale import SceneUnits, on_scene_scale
from ecflow.stages.detect.blocks import Blocks, Unread
from ecflow.stages.identify import recipe
from ecflow.stages.identify.absorptions import FITTED_AT_ONCE, NOISE_PIXELS, Absorptions
from ecflow.stages.identify.contest import FIT, STANDS_OUT, Fits
from ecflow.stages.identify.joining import labels_and_peaks
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.mixture import least_gain
from ecflow.stages.identify.options import Groups
from ecflow.stages.identify.standing_out import RING, StandingOut, robust_ground

# Bands without wavelengths are taken to be evenly spread over this range, in nm.
USUAL_RANGE = (400.0, 2400.0)
# Of pixels times the materials in them.
MOST_FITS = 20_000_000
# Up to so many pixels, the read also gives the scene's colours, so that pictures need no other.
MOST_COLOURED = 8_000_000


@dataclass(frozen=True)
class Ground:
    """What a first pass says of a scene, in the bands used."""

    bands: Bands
    used: np.ndarray
    sample: np.ndarray  # (pixel, band), in random order
    moments: Moments | None = None  # None if the scene is too small to have any
    is_own: bool = True  # whether the moments are of the sample's pixels. Other moments are used as they are
    loading: float = 0.0
    searched: int = 0  # pixels
    error: np.ndarray | None = None  # from `band_errors`

    @property
    def has_wavelengths(self) -> bool:
        return self.bands.wavelengths is not None and np.isfinite(self.bands.wavelengths[self.used]).all()

    @property
    def wavelengths(self) -> np.ndarray:
        known = (
            self.bands.wavelengths if self.has_wavelengths else np.linspace(*USUAL_RANGE, self.bands.count)
        )
        return np.asarray(known)[self.used]

    @property
    def white(self) -> float | None:
        """The value of a reflectance of 1, such as 10,000. None unless that and the wavelengths are known."""
        if not (self.has_wavelengths and len(self.sample)) or self.bands.quantity == "radiance":
            return None
        typical = self.sample[:NOISE_PIXELS].mean(axis=0, dtype=float)
        if not typical.mean() > 0 or (
            not self.bands.quantity and shows_atmosphere(typical, self.wavelengths)
        ):
            return None
        return 100 ** max(np.round(np.log(typical.mean() / 0.2) / np.log(100)), 0)

    @property
    def units(self) -> SceneUnits:
        moments = self.moments or Moments.of([self.sample.astype(float)], self.sample.shape[1])
        return SceneUnits(self.bands, self.used, moments.mean, moments.covariance)

    def confusers(self, given: Spectra | None, rescale: bool) -> pd.DataFrame:
        """In rows by name, in the bands used."""
        if given is None:
            return pd.DataFrame(np.empty((0, self.used.sum())))
        try:
            library = Library.of(given)
            if library.kind is not Solids:
                raise EcflowError("They must be solids, as the targets are.")
            spectra = on_scene_scale(library, self.units) if rescale else on_bands(library.parts, self.bands)
        except EcflowError as error:
            raise EcflowError(f"confusers: {error}") from None
        return pd.DataFrame(spectra.values[:, self.used], spectra["target"].values.tolist())

    def library(
        self, targets: pd.DataFrame, confusers: pd.DataFrame, groups: Groups | None
    ) -> MaterialLibrary:
        errors = np.zeros(self.used.sum()) if self.error is None else self.error[self.used]
        return MaterialLibrary.of(targets, confusers, groups, self.wavelengths, self.white, errors)

    def absorptions(self, library: MaterialLibrary) -> Absorptions:
        check_has_absorptions(bool(self.white))
        return Absorptions(library, self.sample)


def check_has_absorptions(is_reflectance: bool) -> None:
    if not is_reflectance:
        raise EcflowError(
            "Absorptions can be read only in reflectance whose wavelengths are known. Give the wavelengths, or turn "
            "radiance into reflectance first."
        )


@dataclass(frozen=True)
class Finds:
    """Of some tiles."""

    fits: Fits
    positions: np.ndarray  # of the pixels that may be peaks
    spectra: np.ndarray  # of those
    colours: list[tuple[tuple[int, int], np.ndarray]]  # by each tile's corner. NaN where nothing was searched
    lost: int = 0  # fits beyond the limit

    def merge(self, other: Self) -> "Finds":
        fits, positions, spectra = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("fits", "positions", "spectra")
        )
        lost = self.lost + other.lost + max(len(fits) - MOST_FITS, 0)
        return Finds(fits[:MOST_FITS], positions, spectra, self.colours + other.colours, lost)

    def colours_on(self, shape: tuple[int, int]) -> np.ndarray | None:
        if not self.colours:
            return None
        whole = np.empty((*shape, 3), np.float32)
        for (top, left), tile in self.colours:
            whole[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
        return whole

    def spectra_at(self, positions: np.ndarray) -> np.ndarray:
        order = np.argsort(self.positions)
        return self.spectra[order[np.searchsorted(self.positions, positions, sorter=order)]]


@dataclass(frozen=True)
class Finder:
    used: np.ndarray
    library: MaterialLibrary
    absorptions: Absorptions | None
    standing_out: StandingOut | None

    @classmethod
    def of(cls, ground: Ground, library: MaterialLibrary, least_evidence: float) -> Self:
        absorptions = ground.absorptions(library) if ground.white or ground.moments is None else None
        library = absorptions.library if absorptions else library
        if ground.moments is None:
            return cls(ground.used, library, absorptions, None)

        def is_deposit(some: np.ndarray) -> np.ndarray:
            return np.isin(np.arange(len(some)), absorptions.fit(some)["pixel"] if absorptions else [])

        trials, moments = ground.searched * library.is_sought.sum(), ground.moments
        if ground.is_own:
            moments = robust_ground(ground.sample, ground.loading, library, least_gain(0, trials), is_deposit)
        return cls(ground.used, library, absorptions, StandingOut(library, moments, trials, least_evidence))

    def search(self, graph: Graph, blocks: Blocks, colours: list[int]) -> Finds:
        """`colours` are three of the bands used, as indices into those of the scene."""
        if np.prod(blocks.pixels.scene.shape) > MOST_COLOURED:
            colours = []
        own, shown = (
            graph.constant("finder", self),
            np.subtract(colours, blocks.pixels.span.start).astype(int),
        )
        tiling = choose_tiling(blocks.pixels.scene.cube, blocks.pixels.bands_held)
        tiles = [call(Finder.in_tile, own, blocks.unread(tile, _with_ring), shown) for tile in tiling]
        (finds,) = graph.gather([graph.reduce("find-materials", tiles)])
        if finds.lost:
            warn(
                f"Materials were found in more than {MOST_FITS:,} pixels, and the last rows of the scene are not "
                "listed. Search it in parts, or map it with map_materials."
            )
        return finds

    def in_tile(self, unread: Unread, colours: np.ndarray) -> Finds:
        tile = unread.read_valid(self.used)
        block, parts = tile.with_halo(), [np.zeros(0, FIT)]
        promise = np.zeros(block.valid.shape, np.float32)
        for positions, pixels in block.slabs(block.valid, np.float32, FITTED_AT_ONCE):
            if self.absorptions:
                parts.append(self.absorptions.fit(pixels))
                parts[-1]["pixel"] = positions[parts[-1]["pixel"]]
            if self.standing_out:
                promise.flat[positions] = self.standing_out.screen(pixels)
        if self.standing_out and self.standing_out.sets:
            parts.append(self.standing_out.fit(block, promise))
        is_core = np.zeros(block.valid.shape, bool)
        is_core[tile.core] = True
        fits = np.concatenate(parts)
        fits = fits[is_core.flat[fits["pixel"]]]
        fits = fits[_are_listable(fits)]
        peaks = np.unique(fits["pixel"][labels_and_peaks(fits, block.tile_shape)[1]])
        spectra = block.pixels(peaks).astype(np.float32)
        fits["pixel"], peaks = (
            np.ravel_multi_index(block.scene_positions(own), block.scene_shape)
            for own in (fits["pixel"], peaks)
        )
        shown = np.where(tile.valid[..., None], tile.values[..., colours], np.nan)[tile.core].astype(
            np.float32
        )
        return Finds(fits, peaks, spectra, [(tile.tile_origin, shown)] if len(colours) else [])


def _with_ring(start: int, stop: int, size: int) -> tuple[int, int]:
    return max(start - RING, 0), min(stop + RING, size)


def _are_listable(fits: Fits) -> np.ndarray:
    """False for the minor materials of a region, which only `map_materials` gives."""
    _, group = np.unique(fits["pixel"] * (len(recipe.REGIONS) + 1) + fits["region"], return_inverse=True)
    most = np.zeros(len(fits), np.float32)
    np.maximum.at(most, group, fits["fraction"])
    return (fits["region"] == STANDS_OUT) | (fits["fraction"] >= recipe.MINOR * most[group])

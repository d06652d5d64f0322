"""A scene in colour: a picture of bounded size, and a chip around each object."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecflow.errors import EcflowError
from ecflow.graph.sampling import read_thinned, read_windows
from ecflow.model.bands import Bands
from ecflow.model.classes import ClassMap
from ecflow.model.objects import Objects
from ecflow.model.scene import Scene
from ecflow.stages.scene_link import window_around

Rgb = Sequence[float] | None  # three wavelengths in nm, or band numbers where there are none

LONGEST_SIDE = 1024
CHIP_SIDE = 31
_TRUE_COLOUR_NM = (640, 550, 460)
_TRUE_WITHIN_NM = 60
_FALSE_COLOUR_PLACES = (0.75, 0.4, 0.1)


def step_for(shape: tuple[int, int], longest_side: int | None = None) -> int:
    return math.ceil(max(shape) / (longest_side or LONGEST_SIDE))


@dataclass(frozen=True)
class Composite:
    """Three bands of every `step`th pixel, and the stretch that shows them."""

    bands: list[int]
    caption: str
    step: int
    sample: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(
        cls,
        scene: Scene,
        used: np.ndarray | None = None,
        rgb: Rgb = None,
        longest_side: int | None = None,
        colours: np.ndarray | None = None,
    ) -> "Composite":
        """Its bands are among those `used`, or else any that vary. `colours` are their values, if already read."""
        bands, caption = choose_bands(scene.bands, _live_bands(scene) if used is None else used, rgb)
        step = step_for(scene.shape, longest_side)
        sample = read_thinned(scene.cube, step, bands) if colours is None else colours[::step, ::step]
        shown = sample[_has_data(sample)]
        limits = np.percentile(shown, [1, 99], axis=0) if len(shown) else np.array([[0.0], [1.0]])
        return cls(bands, caption, step, sample, limits)

    @property
    def picture(self) -> np.ndarray:
        return self.paint(self.sample)

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes from the three bands; clear where there is no data."""
        low, high = self.limits
        level = np.clip(np.nan_to_num((values - low) / np.where(high > low, high - low, 1)), 0, 1) ** 0.75
        return np.rint(255 * np.dstack([level, _has_data(values)])).astype(np.uint8)


def with_pictures(
    objects: Objects,
    scene: Scene,
    used: np.ndarray | None,
    rgb: Rgb = None,
    colours: np.ndarray | None = None,
) -> Objects:
    composite = Composite.of(scene, used, rgb, colours=colours)
    peaks = objects.rows[["row", "col"]].to_numpy().tolist()
    windows = [window_around(peak, scene.shape, CHIP_SIDE) for peak in peaks]
    if colours is None:
        first = min(composite.bands)
        read = read_windows(scene.cube, windows, slice(first, max(composite.bands) + 1))
        chips = [values[..., np.subtract(composite.bands, first)] for values in read]
    else:
        chips = [colours[window] for window in windows]
    evidence = {
        name: replace(
            objects.evidence[name],
            chip=encoded(composite.paint(values), "png"),
            chip_corner=(rows.start, columns.start),
        )
        for name, (rows, columns), values in zip(objects.rows["id"], windows, chips, strict=True)
    }
    picture = base64.b64encode(encoded(composite.picture, "webp")).decode()
    notes = [*scene.notes, *objects.facts.notes]
    facts = replace(objects.facts, picture=picture, caption=composite.caption, notes=notes)
    if "kind" in objects.rows and (objects.listed["kind"] == "deposit").any():
        found = ClassMap.of(objects)
        rows, columns = np.divmod(found.positions, scene.shape[1])
        classes = np.zeros(composite.sample.shape[:2], np.uint8)
        classes[rows // composite.step, columns // composite.step] = np.where(
            found.classes < 256, found.classes, 0
        )
        mapped = base64.b64encode(encoded(classes, "png")).decode()
        facts = replace(facts, material_picture=mapped, mapped_materials=found.names[:255])
    return Objects(objects.rows, evidence, facts)


def encoded(picture: np.ndarray, kind: str) -> bytes:
    from PIL import Image

    saved = io.BytesIO()
    Image.fromarray(picture).save(saved, kind, quality=75, method=0)
    return saved.getvalue()


def thumbnail_of(picture: str, side: int) -> bytes:
    """Of the picture in some `Facts`."""
    from PIL import Image

    image = Image.open(io.BytesIO(base64.b64decode(picture)))
    image.thumbnail((side, side))
    return encoded(np.asarray(image), "webp")


def _has_data(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).all(axis=-1) & values.any(axis=-1)


def _live_bands(scene: Scene) -> np.ndarray:
    """The good bands that vary along the middle row."""
    middle, left = scene.shape[0] // 2, max(0, scene.shape[1] // 2 - 256)
    ((row,),) = read_windows(
        scene.cube, [(slice(middle, middle + 1), slice(left, min(left + 512, scene.shape[1])))]
    )
    return scene.bands.candidates() & (np.fmax.reduce(row) > np.fmin.reduce(row))


def choose_bands(known: Bands, used: np.ndarray, rgb: Rgb) -> tuple[list[int], str]:
    usable, wavelengths = np.flatnonzero(used if used.any() else known.candidates()), known.wavelengths
    if rgb is not None and (np.shape(rgb) != (3,) or np.asarray(rgb).dtype.kind not in "uif"):
        raise EcflowError(
            f"rgb must be three wavelengths in nm, or three band numbers if there are none; not {rgb!r}."
        )
    spread = [int(usable[int(place * len(usable))]) for place in _FALSE_COLOUR_PLACES]
    if wavelengths is None:
        bands = spread if rgb is None else [int(band) for band in rgb]
        if not all(0 <= band < known.count for band in bands):
            raise EcflowError(f"The scene has no wavelengths, so rgb takes band numbers under {known.count}.")
        return bands, "False colour: bands {}, {} and {}.".format(*bands)
    wanted = _TRUE_COLOUR_NM if rgb is None else rgb
    nearest = [int(usable[np.nanargmin(np.abs(wavelengths[usable] - nm))]) for nm in wanted]
    true = np.abs(wavelengths[nearest] - _TRUE_COLOUR_NM).max() <= _TRUE_WITHIN_NM
    bands = nearest if true or rgb is not None else spread
    return bands, "{} colour: {:.0f}, {:.0f} and {:.0f} nm.".format(
        "True" if true else "False", *wavelengths[bands]
    )

"""The scale and the quantity of spectra, against their scene's. No other module judges them by their values.

Reflectance comes as 0–1, percent or 0–10,000, and files seldom say which. Where the values leave no doubt, spectra are
converted to the scene's units. Where they cannot be in those units and cannot be converted, they are refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, note_and_warn, warn
from ecflow.model.atmosphere import lacks_dips_of, may_show_atmosphere, shows_atmosphere
from ecflow.model.bands import Bands
from ecflow.model.targets.base import some
from ecflow.model.targets.library import Library
from ecflow.model.targets.matching import LIBRARY_SIZE, SpectraSet, on_bands

FRACTION, PERCENT, TEN_THOUSAND = 1, 100, 10_000
# The levels that show each scale. Between them lie other scales, such as 0–255 and 0–1,000.
_SPECTRA_LEVELS = {FRACTION: (0, 1.1), PERCENT: (2, 110), TEN_THOUSAND: (1200, 12_000)}
_SCENE_LEVELS = {FRACTION: (0.002, 1.5), PERCENT: (4, 110), TEN_THOUSAND: (1200, 7500)}
# Little ground reflects more. A scene that seems to is as likely on a wider scale, such as 0–32,767.
_BRIGHTEST_GROUND, _BRIGHTEST_PIXEL = 0.55, 1.5
# Nothing reflects less.
_DARKEST_MATERIAL = 1e-3
# Raw counts follow the detector's response, which at both ends of its range is under this share of its peak.
_RESPONSE_AT_ENDS = 0.3
# A pixel that has a spectrum's shape, to this whitened cosine, cannot be fuller of it and of ground than this.
_SAME_SHAPE, _FULLEST = 0.7, 1.4
# Ratios of brightness. Under the first, another scale cannot be told from another material. No material is as much
# brighter than its scene as the second, or as much darker as the third.
_TELLING_RATIO, _TOO_BRIGHT, _TOO_DARK = 6, 20, 50
# Radiance is this many times as bright in the first third of its bands as in the last. A forest's reflectance is not.
_FADING = 5
# A pixel is like a spectrum if it comes this near, as a share of the spectrum's length.
_NEAR = 0.3
_MOST_COMPARED = 64

_AS_THEY_ARE = "To take the values as they are, turn rescale off (--no-rescale)."
_GIVE_SCALE = (
    "Give the scale that turns each into 0–1: --target-scale and --scale, or scale= where it is opened."
)
USE_EMPIRICAL_LINE = (
    "If you know the reflectance of two or more places in the scene, give transform='empirical-line' with "
    "reference_regions and reference_spectra (--transform, --reference-regions, --reference-spectra)."
)


def levels_of(spectra: np.ndarray) -> np.ndarray:
    """Each spectrum's 80th percentile, since field spectra run wild in the water bands. NaN for an empty one."""
    ordered = np.sort(np.atleast_2d(spectra), axis=1)
    ranks = np.ceil(0.8 * (np.isfinite(ordered).sum(axis=1) - 1)).astype(int)
    return ordered[np.arange(len(ordered)), ranks]


def file_level(levels: np.ndarray) -> float:
    """Of the bright spectra among those of one file. In a library, a few odd ones do not move it."""
    known = levels[np.isfinite(levels)]
    return float(np.percentile(known, 75 if known.size >= LIBRARY_SIZE else 100)) if known.size else np.nan


def scale_of(levels: np.ndarray) -> int | None:
    """Of reflectance spectra from one file. None if it is no usual one, or if the file mixes scales."""
    scale = _scale_at(file_level(levels), _SPECTRA_LEVELS)
    return None if _strays(levels, scale).any() else scale


def believed_scales(
    files: Mapping[tuple[str, float | None], Sequence[np.ndarray]], notes: list[str]
) -> dict[tuple[str, float | None], float]:
    """What to divide the reflectance in some files by, given their spectra by their name and their stated scale.

    A stated scale holds unless the values are fractions already. Without one, only percent is sure enough to assume,
    and a dark file follows the others.
    """
    levels = {key: np.concatenate(list(map(levels_of, spectra))) for key, spectra in files.items()}
    unstated = [own for (_, stated), own in levels.items() if stated is None]
    usual = scale_of(np.concatenate(unstated)) if unstated else None
    found: dict[tuple[str, float | None], float] = {}
    for name, stated in files:
        own = scale_of(levels[name, stated])
        if stated is None:
            found[name, stated] = PERCENT if (own or usual) == PERCENT else FRACTION
        else:
            found[name, stated] = FRACTION if own == FRACTION else stated
    if stale := [name for (name, stated), scale in found.items() if stated and scale == FRACTION]:
        note_and_warn(
            notes,
            f"{', '.join(stale[:3])} says that its values are percent or scaled, but they stay under 1.1, so they "
            "were taken as fractions already. If they truly are so dark, divide them and remove the unit.",
        )
    if assumed := [name for (name, stated), scale in found.items() if not stated and scale != FRACTION]:
        subject = ", ".join(assumed[:3]) + " and others" * (len(assumed) > 3)
        note_and_warn(
            notes, f"{subject} holds reflectance of up to 100 with no stated scale; percent was assumed."
        )
    return found


def _scale_at(level: float, ranges: Mapping[int, tuple[float, float]]) -> int | None:
    return next((scale for scale, (low, high) in ranges.items() if low < level <= high), None)


def _strays(levels: np.ndarray, scale: int | None) -> np.ndarray:
    """The spectra that are fractions in a file of another scale. In percent, a few may only be dark."""
    fractions = (levels > 0) & (levels <= _SPECTRA_LEVELS[FRACTION][1])
    return fractions & (scale == TEN_THOUSAND or (scale == PERCENT and fractions.mean() >= 0.25))


@dataclass(frozen=True)
class Source:
    """What is known of a spectrum's units before the scene is read. Those of one file or array share it."""

    part: int  # of its `Library`
    scale: int | None
    quantity: str | None
    has_scale: bool
    is_from_scene: bool
    samples: int  # its number of wavelengths, which is 0 for bare values


def sources_of(library: Library) -> dict[str, Source]:
    """By the spectrum's name."""
    sources = []
    for number, part in enumerate(library.parts):
        level = file_level(levels_of(part.values))
        scale = _scale_at(level, _SPECTRA_LEVELS)
        # A dark spectrum that was picked from a library is on the scale of the rest.
        if scale is None and level < part.file_level < 100 * level:
            scale = _scale_at(part.file_level, _SPECTRA_LEVELS)
        samples = 0 if part.wavelengths is None else part.wavelengths.size
        sources += [
            Source(number, scale, kind, part.has_scale, part.is_from_scene, samples)
            for kind in part.quantities
        ]
    return dict(zip(library.names, sources, strict=True))


def without_strays(library: Library) -> tuple[Library, list[str]]:
    """Less the few spectra of a large file that are on another scale than the rest, with a note on each file."""
    parts: list[SpectraSet] = []
    notes: list[str] = []
    for part in library.parts:
        levels = levels_of(part.values)
        scale = _scale_at(file_level(levels), _SPECTRA_LEVELS)
        odd = _strays(levels, scale) | (levels > 3 * (scale or np.inf))
        if len(levels) >= LIBRARY_SIZE and 0 < odd.mean() < 0.25:
            note_and_warn(
                notes, f"Left out {some(part.names, odd)}: not on the scale of the rest of the library."
            )
            part = part.select(~odd)
        parts.append(part)
    return replace(library, parts=parts), notes


def check_quantities(sources: Mapping[str, Source], scene: str | None) -> None:
    """Refuse spectra that are declared as radiance where the scene is not, or the reverse."""
    for name, source in sources.items():
        if source.quantity in ("absorbance", "transmittance") and source.quantity != scene:
            raise EcflowError(
                f"The values of {some([name])} are {source.quantity}, which a scene does not show. Give reflectance, "
                f"which is 10^-A for A = log(1/R). {_AS_THEY_ARE}"
            )
        if scene and source.quantity and (scene == "radiance") != (source.quantity == "radiance"):
            raise EcflowError(
                f"The scene is {scene}, but {some([name])} is {source.quantity}. {_use_one(source.quantity, scene)} "
                f"If a file declares the wrong quantity, correct it there or in attrs['quantity']. {_AS_THEY_ARE}"
            )


def _use_one(quantity: str, scene: str) -> str:
    remedy = f"Use a {quantity} scene, or a target in {scene} such as a pixel of the scene."
    if (quantity, scene) == ("reflectance", "radiance"):
        return f"{remedy} Calibrated radiance takes transform='atmosphere'. {USE_EMPIRICAL_LINE}"
    return remedy


@dataclass(frozen=True)
class SceneUnits:
    """What shows a scene's scale and quantity. The arrays hold only the bands where `used` is true."""

    bands: Bands
    used: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    pixels: np.ndarray | None = None  # a sample, on (pixel, band)
    extremes: np.ndarray | None = None  # each band's least and greatest value, on (2, band)

    @cached_property
    def level(self) -> float:
        """Of its bright pixels."""
        return float(levels_of(self.mean + 2 * self._deviation)[0])

    @property
    def has_brightness(self) -> bool:
        """Centred data have none to compare a spectrum with."""
        return bool(np.mean(self.mean > 0) >= 0.8 and levels_of(self.mean) > levels_of(self._deviation) / 2)

    @cached_property
    def is_simulated(self) -> bool:
        """Small numbers without wavelengths or a quantity, in bands that do not vary together as measured ones do."""
        if self.bands.quantity or self.wavelengths is not None or self.level > _SCENE_LEVELS[PERCENT][1]:
            return False
        neighbours = np.diag(self.covariance, 1) / (self._deviation[1:] * self._deviation[:-1])
        return not neighbours.size or bool(np.median(neighbours) < 0.5)

    @property
    def wavelengths(self) -> np.ndarray | None:
        return None if self.bands.wavelengths is None else self.bands.wavelengths[self.used]

    @cached_property
    def is_radiance(self) -> bool:
        """As it declares, or else by the atmosphere's dips or by its fading with wavelength."""
        if self.bands.quantity:
            return self.bands.quantity == "radiance"
        fades = _fading(self.mean) > _FADING and self.mean.max() > 3
        return fades or shows_atmosphere(self.mean, self.wavelengths)

    @cached_property
    def scale(self) -> int | None:
        """Of its reflectance or emissivity. None if it holds neither, or if its scale is in doubt."""
        quantity = self.bands.quantity
        if self.is_radiance or (not quantity and self.wavelengths is None and may_show_atmosphere(self.mean)):
            return None
        scale = _scale_at(self.level, _SCENE_LEVELS)
        if scale in (None, FRACTION) or quantity == "emissivity":
            return scale
        # Whole numbers of that size are more often bytes, 0–255, than percent.
        if scale == PERCENT and (self.is_simulated or self._has_whole_numbers):
            return None
        brightest = 0 if self.extremes is None else levels_of(self.extremes)[1]
        is_too_bright = (
            np.median(self.mean) > _BRIGHTEST_GROUND * scale or brightest > _BRIGHTEST_PIXEL * scale
        )
        return None if is_too_bright or (self._follows_a_detector and not quantity) else scale

    @property
    def _follows_a_detector(self) -> bool:
        """Vegetation is dark at both ends too, but only from the visible to the shortwave infrared."""
        if self.wavelengths is None or (self.wavelengths.min() < 700 and self.wavelengths.max() > 1300):
            return False
        ends = self.mean[[self.wavelengths.argmin(), self.wavelengths.argmax()]]
        return bool(ends.max() < _RESPONSE_AT_ENDS * self.mean.max())

    def is_overfilled_by(self, spectra: np.ndarray) -> bool:
        """Whether one of the oddest pixels is mostly one of these spectra, and with its ground far more than whole."""
        if self.pixels is None or self.extremes is None:
            return False
        variances, directions = np.linalg.eigh(self.covariance)
        whitening = directions / np.sqrt(np.maximum(variances, 1e-10 * variances[-1]))
        pixels = (np.vstack([self.pixels, self.extremes[1:]]) - self.mean) @ whitening
        pixels = pixels[np.argsort((pixels**2).sum(axis=1))[-_MOST_COMPARED:]]
        contrasts = np.nan_to_num(spectra - self.mean) @ whitening
        # Each pixel is the mean, plus a fraction of a contrast, plus an excess of ground.
        ground = self.mean @ whitening
        pixel_ground, contrast_ground = (part @ ground / (ground @ ground) for part in (pixels, contrasts))
        pixels = pixels - np.outer(pixel_ground, ground)
        contrasts = contrasts - np.outer(contrast_ground, ground)
        along, sizes = pixels @ contrasts.T, (contrasts**2).sum(axis=1) + 1e-30
        fractions = along / sizes
        excess = pixel_ground[:, None] - fractions * contrast_ground
        is_alike = fractions * along > _SAME_SHAPE**2 * (pixels**2).sum(axis=1, keepdims=True)
        return bool((is_alike & (fractions > 0.5) & (1 + excess > _FULLEST)).any())

    def holds(self, spectra: np.ndarray, is_from_scene: bool) -> bool:
        """Whether these may be the scene's own pixels, and so are in its units however bright or dark they are."""
        spectra = spectra[:: -(-len(spectra) // _MOST_COMPARED)]
        levels = levels_of(spectra)
        if self.extremes is None:
            found = np.full(len(spectra), is_from_scene)
        else:
            darkest, brightest = levels_of(self.extremes)
            # Shadows reach down to zero, so it takes more than its level to show that a dark spectrum is a pixel.
            is_whole = self._has_whole_numbers & ~np.nan_to_num(spectra % 1).any(axis=1)
            found = (
                (darkest <= levels)
                & (levels <= brightest)
                & (is_from_scene | is_whole | (levels > self.level))
            )
        if self.pixels is not None:
            pixels = self.pixels.astype(float)
            known = np.nan_to_num(spectra)
            lengths = (known**2).sum(axis=1)
            distances = pixels**2 @ np.isfinite(spectra).T - 2 * pixels @ known.T + lengths
            found |= distances.min(axis=0) < _NEAR**2 * lengths
        return bool(found.all() or found.mean() > 0.5)

    @cached_property
    def _deviation(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def _has_whole_numbers(self) -> bool:
        return self.pixels is not None and not (self.pixels[:100] % 1).any()


def _fading(spectrum: np.ndarray) -> float:
    """How much brighter the first third of the bands is than the last."""
    sizes = np.abs(spectrum[np.isfinite(spectrum)])
    third = max(1, sizes.size // 3)
    return float(sizes[:third].sum() / max(sizes[-third:].sum(), 1e-30))


def is_reflectance_on_radiance(spectra: np.ndarray, source: Source, scene: SceneUnits) -> bool:
    """Whether the scene is radiance, and most of one file's spectra, in the bands used, are reflectance."""
    if not scene.is_radiance or source.quantity == "radiance":
        return False
    if source.quantity == "reflectance":
        return True
    if shows_atmosphere(scene.mean, scene.wavelengths):
        is_reflectance = [lacks_dips_of(scene.mean, spectrum, scene.wavelengths) for spectrum in spectra]
    else:
        is_flatter = [_fading(spectrum) < _fading(scene.mean) / 2 for spectrum in spectra]
        is_reflectance = [flatter and source.scale == FRACTION for flatter in is_flatter]
    return bool(np.mean(is_reflectance) > 0.5) and not scene.holds(spectra, source.is_from_scene)


def on_scene_scale(library: Library, scene: SceneUnits) -> xr.DataArray:
    """Solids on (target, band), on all of the scene's bands and in its units."""
    library, _ = without_strays(library)
    sources = sources_of(library)
    check_quantities(sources, scene.bands.quantity)
    spectra = on_bands(library.parts, scene.bands)
    return spectra.copy(data=in_scene_units(library.names, spectra.values, sources, scene))


def in_scene_units(
    names: Sequence[str],
    spectra: np.ndarray,
    sources: Mapping[str, Source],
    scene: SceneUnits,
    are_signals: bool = False,
) -> np.ndarray:
    """Spectra that are on all of the scene's bands, converted a file at a time. It warns of what it changes.

    With `are_signals` they are added to the ground, so one that is not declared or measured as a material's may have
    any size and shape.
    """
    converted = spectra.copy()
    by_source: dict[Source, list[int]] = {}
    for index, name in enumerate(names):
        by_source.setdefault(sources[name], []).append(index)
    for source, rows in by_source.items():
        is_material = source.quantity or (source.samples and np.mean(spectra[rows] <= 0) < 0.1)
        if not scene.has_brightness or (are_signals and not is_material):
            continue
        own_names = [names[row] for row in rows]
        in_bands = spectra[rows][:, scene.used]
        if is_reflectance_on_radiance(in_bands, source, scene):
            raise EcflowError(
                f"The scene looks like radiance, and the values of {some(own_names)} like reflectance. "
                f"{_use_one('reflectance', 'radiance')} {_AS_THEY_ARE}"
            )
        converted[rows] *= _factor(own_names, in_bands, source, scene)
        if {source.quantity, scene.bands.quantity} == {"reflectance", "emissivity"}:
            converted[rows] = _by_kirchhoffs_law(own_names, converted[rows], source, scene)
    return converted


def _factor(names: list[str], spectra: np.ndarray, source: Source, scene: SceneUnits) -> float:
    """What brings one file's spectra to the scene's scale."""
    levels = levels_of(spectra)
    factor = _conversion(file_level(levels), source, scene)
    if factor != 1 and scene.holds(spectra, source.is_from_scene):
        return 1
    strays = _strays(levels, source.scale)
    is_mixed = strays.any() and (factor != 1 or scene.scale == TEN_THOUSAND)
    if is_mixed and not scene.holds(spectra[strays], source.is_from_scene):
        raise EcflowError(
            f"The values of {some(names, strays)} look like 0–1, and those of {some(names, ~strays)} do not. Put each "
            f"scale in a file of its own. {_AS_THEY_ARE}"
        )
    wrong = _is_off_scale(levels * factor, source, scene)
    is_off = wrong.any() and not scene.holds(spectra[wrong], source.is_from_scene)
    if is_off or _is_in_doubt(spectra * factor, factor, source, scene):
        wrong |= not is_off
        verb = "are" if is_off else "are perhaps"
        raise EcflowError(
            f"The values of {some(names, wrong)} (about {np.nanmedian(levels[wrong]):.3g}) {verb} not on the scale of "
            f"the scene's (about {levels_of(scene.mean)[0]:.3g}). {_GIVE_SCALE} {_AS_THEY_ARE}"
        )
    if factor not in (1, 1 / scene.bands.divided_by):
        warn(
            f"The values of {some(names)} are on a scale of 0–{source.scale:,} and the scene's on 0–{scene.scale:,}, "
            f"so they were multiplied by {factor:g}. {_AS_THEY_ARE}"
        )
    return factor


def _conversion(level: float, source: Source, scene: SceneUnits) -> float:
    """The factor that the two scales call for, or 1 if either is in doubt."""
    # A scale that the user gave leads to the scene's own units, or to fractions.
    if source.quantity == "radiance" or (source.has_scale and source.scale != FRACTION):
        return 1
    # Spectra may still be as the scene's array stores its values.
    divisor = scene.bands.divided_by
    if divisor != 1 and level > 2 and not (source.scale == PERCENT and divisor > 1000):
        return 1 / divisor
    if source.scale is None or scene.scale is None:
        return 1
    is_near = scene.level / _TELLING_RATIO < level < scene.level * _TELLING_RATIO
    return 1 if is_near and not source.quantity else scene.scale / source.scale


def _is_in_doubt(spectra: np.ndarray, factor: float, source: Source, scene: SceneUnits) -> bool:
    """Whether spectra, as they would be used, may as well be on another scale than a scene of large numbers."""
    if scene.level <= _SCENE_LEVELS[PERCENT][0] or scene.is_radiance or source.quantity == "radiance":
        return False
    is_measured_apart = source.quantity == "reflectance" or source.samples not in (0, scene.bands.count)
    if source.scale and scene.scale:
        # Dark ground that is stored as 0–32,767 looks like 0–10,000, until a target shows it.
        return bool(factor != 1 or is_measured_apart) and scene.is_overfilled_by(spectra)
    # One side is on a usual scale, and the other on none, such as 0–1,000 or raw counts.
    if not (source.scale or scene.scale) or not source.samples or source.has_scale or source.is_from_scene:
        return False
    return is_measured_apart or not scene.holds(spectra, is_from_scene=False)


def _is_off_scale(levels: np.ndarray, source: Source, scene: SceneUnits) -> np.ndarray:
    """Which of one file's spectra, as they would be used, no material in the scene's units could give."""
    if scene.scale:
        is_bright = levels > max(2 * scene.scale, _TELLING_RATIO * scene.level)
        # Under 2, fractions may have been too bright to be converted.
        darkest = (
            _SPECTRA_LEVELS[PERCENT][0] if scene.scale == TEN_THOUSAND else _DARKEST_MATERIAL * scene.scale
        )
        return is_bright | (0 < file_level(levels) <= darkest)
    is_bright = levels > _TOO_BRIGHT * scene.level
    if scene.is_simulated or scene.level <= _SCENE_LEVELS[FRACTION][1]:
        return is_bright
    darkest = levels_of(scene.mean)[0] / (_TOO_BRIGHT if source.scale == FRACTION else _TOO_DARK)
    return is_bright | (0 < file_level(levels) < darkest)


def _by_kirchhoffs_law(
    names: list[str], spectra: np.ndarray, source: Source, scene: SceneUnits
) -> np.ndarray:
    """What an opaque material does not reflect, it emits."""
    subject = f"The scene is {scene.bands.quantity}, and {some(names)} is {source.quantity}"
    if scene.scale is None or file_level(levels_of(spectra)) > 1.1 * scene.scale:
        raise EcflowError(f"{subject}, on a scale that is in doubt. {_GIVE_SCALE}")
    warn(f"{subject}, so one minus that was used, as holds for opaque materials. {_AS_THEY_ARE}")
    return scene.scale - spectra

"""The spectra behind the names in a table's `runner_up`, for drawing them."""

from collections.abc import Iterable, Sequence

import numpy as np

from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.model.targets import Library
from ecflow.model.targets.matching import on_bands
from ecflow.model.targets.scale import levels_of, scale_of, sources_of
from ecflow.stages.identify.groups import materials_of
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.inputs import with_files_open

# The key in a table's attrs, for a reader that has neither its confusers nor its groups.
RUNNER_UPS = "runner_ups"


def spectra_of(
    materials: Iterable[object], result: Result, scene: Scene, options: IdentifyOptions
) -> dict[str, np.ndarray]:
    """On (spectrum, band), for each of the materials that is a target, a confuser or a group of them."""
    options, names = with_files_open(options, scene), result.targets
    spectra = result.untransformed.dataset["target_spectrum"].transpose("target", ...).values
    if options.confusers is not None:
        confusers = on_bands(Library.of(options.confusers).parts, scene.bands)
        rivals = confusers["target"].values.tolist()
        if result.settings.get("rescale"):
            # As identify brought them to the scene's scale, on which the targets are stored.
            scales = sources_of(Library.of(options.confusers))
            factors = (scale_of(levels_of(spectra)) or np.nan) / np.array(
                [scales[n].scale for n in rivals], float
            )
            confusers = confusers * np.nan_to_num(factors, nan=1.0)[:, None]
        if options.groups is None:
            rivals = [f"{name} (confuser)" if name in result.targets else name for name in rivals]
        names, spectra = names + rivals, np.vstack([spectra, confusers.values])
    own = np.array(materials_of(names, options.groups), object)
    return {str(name): spectra[own == name] for name in materials if (own == name).any()}


def runner_ups_record(
    materials: Sequence[str], result: Result, scene: Scene, options: IdentifyOptions
) -> dict[str, list[float | None]]:
    """As JSON. A group is kept as its mean."""
    found = spectra_of(materials, result, scene, options) if materials else {}
    return {
        name: as_json(np.ma.masked_invalid(own).mean(axis=0).filled(np.nan)) for name, own in found.items()
    }


def as_json(spectrum: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.6g}") for value in spectrum]

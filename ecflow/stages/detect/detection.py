"""The two passes joined into the lazy result of `detect`."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from operator import attrgetter, itemgetter

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.block import Quality
from ecflow.backgrounds.implants import IDEAL_SENSOR, Sensor
from ecflow.backgrounds.projections import Request
from ecflow.errors import EcflowError
from ecflow.graph.tasks import Graph
from ecflow.graph.windows import source_of
from ecflow.model.geo import file_positions
from ecflow.model.result import LAYERS, MAP_DIMS, QUALITY, SAMPLED
from ecflow.model.scene import Scene
from ecflow.stages.detect.fitting import Fitted, fit, fit_detectors
from ecflow.stages.detect.plan import Plan
from ecflow.stages.detect.second_pass import Scoring, score_tile
from ecflow.stages.detect.statistics import moment_variables, nu_variable
from ecflow.stages.detect.transforming import transform_variables
from ecflow.storage.locations import redact
from ecflow.version import FORMATS, __version__

Implant = tuple[float, float]  # α and β

_VERSIONS = {"ecflow": __version__} | {name: version(name) for name in ("numpy", "scipy", "dask", "xarray")}
_SCENE_ATTRS = ("source", "source_options", "source_fingerprint", "quantity", "time", "cloud_share")
QUALITY_ATTRS = QUALITY.attrs | {
    "flag_masks": [flag.value for flag in Quality],
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Quality),
}


def build_result(plan: Plan, implants: Sequence[Implant] = (), sensor: Sensor = IDEAL_SENSOR) -> xr.Dataset:
    """The lazy result.

    Given `implants` (α, β), each pixel is scored as `sensor` would see it with each of those in it, and the maps have
    a leading dimension `implant`.
    """
    implants = [(float(alpha), float(beta)) for alpha, beta in implants]
    pixels = plan.pixels
    if implants and pixels.transform and not pixels.transform.is_linear:
        raise EcflowError(
            "Implants are mixed in after the transform, which is right only for a linear one such as smooth or mnf. "
            "Evaluate this transform against a truth mask instead."
        )
    plan = replace(plan, copies=len(implants)) if implants else plan
    graph = Graph(plan.token)
    return result_of(graph, plan, fit(graph, plan), implants, sensor)


def result_of(
    graph: Graph, plan: Plan, fitted: Fitted, implants: Sequence[Implant] = (), sensor: Sensor = IDEAL_SENSOR
) -> xr.Dataset:
    graph = graph.branch(tokenize(plan.token, implants, repr(sensor)))
    pixels = plan.pixels
    variables = {
        **map_variables(graph, plan, fitted, implants, sensor),
        "nu": nu_variable(graph, fitted.with_nu),
        **moment_variables(graph, fitted.model, pixels.bands.count),
        **_spectra(graph, plan, fitted),
    }
    if pixels.sampled is not None:
        variables[SAMPLED] = xr.Variable("y", pixels.sampled, {"long_name": "rows that gave the statistics"})
    names = {"detector": [detector.label for detector in plan.detectors], "target": plan.names}
    if plan.materials:
        names["material"] = xr.Variable("target", [plan.materials.get(name, name) for name in plan.names])  # type: ignore[assignment]
    inherited = {**pixels.bands.coordinates, **grid_coordinates(pixels.scene)}
    own = {name: values for name, values in inherited.items() if name not in variables and name not in names}
    return xr.Dataset(variables, names | own, result_attrs(plan))


def map_variables(
    graph: Graph, plan: Plan, fitted: Fitted, implants: Sequence[Implant] = (), sensor: Sensor = IDEAL_SENSOR
) -> dict[str, xr.Variable]:
    """Pass 2. Each group of targets has its own chunks, so a few maps of a library cost only their group."""
    unread = [fitted.blocks.unread(tile, plan.background.reach) for tile in plan.tiling]
    tiles = []
    for group in plan.groups:
        own = graph.branch(f"{graph.token}-{group.start}")
        request = own.add("group", None, Request.of_targets, fitted.request, group)
        scorers = fit_detectors(own, plan, fitted, request)
        parts = fitted.model, fitted.background, request, scorers, plan.layers, plan.origin
        scoring = own.add(
            "scoring", None, Scoring, *parts, list(implants), sensor, plan.background.neighbour_share
        )
        tiles += [own.add("score-tile", i, score_tile, block, scoring) for i, block in enumerate(unread)]

    dims = ("implant",) * bool(implants) + MAP_DIMS
    sizes = (plan.copies,), (len(plan.detectors),), tuple(map(len, plan.groups))
    chunks = (*sizes, *plan.tiling.chunks)[-len(dims) :]
    members = {d.label: d.recipe.members for d in plan.detectors if d.recipe.members}
    attrs = {"member": {"members": json.dumps(members)}, **plan.request.targets.layer_attrs}
    maps = {}
    for name in plan.layers:
        values = graph.array(name, tiles, itemgetter(name), chunks, LAYERS[name].dtype)
        maps[name] = xr.Variable(dims, values, {**LAYERS[name].attrs, **attrs.get(name, {})})
    quality = graph.array(
        "quality", tiles[: len(unread)], itemgetter("quality"), plan.tiling.chunks, QUALITY.dtype
    )
    return maps | {"quality": xr.Variable(("y", "x"), quality, QUALITY_ATTRS)}


def _spectra(graph: Graph, plan: Plan, fitted: Fitted) -> dict[str, xr.Variable]:
    targets, chain = plan.request.targets, plan.pixels.transform
    spectra: np.ndarray | da.Array = targets.stored_spectra
    pick = attrgetter("targets.stored_spectra")
    attrs = targets.layer_attrs["target_spectrum"]
    if plan.sources:
        spectra = graph.small_array("rescaled-spectrum", fitted.given_request, pick, spectra.shape, float)
    if chain is None or fitted.blocks.fitted is None:
        return {"target_spectrum": xr.Variable(("target", "band"), spectra, attrs)}
    shape = len(spectra), chain.bands.count
    after = graph.small_array("target-spectrum", fitted.whole_request, pick, shape, float)
    return {
        "target_spectrum": xr.Variable(
            ("target", "band"), after, {"long_name": "target after the transform"}
        ),
        "scene_target_spectrum": xr.Variable(("target", "scene_band"), spectra, attrs),
        **transform_variables(graph, chain, fitted.blocks.fitted),
    }


def grid_coordinates(scene: Scene) -> dict[Hashable, xr.Variable]:
    coords = {name: c.variable for name, c in scene.frame.coords.items() if "band" not in c.dims}
    # Without any coordinate, a result could not tell that it was later cropped or flipped.
    for name, positions in file_positions(*scene.shape).items():
        if name not in coords and positions.dims[0] not in coords:
            positions.attrs["size"] = positions.size
            coords[name] = positions
    return coords


def result_attrs(plan: Plan) -> Mapping[str, object]:
    scene = plan.pixels.scene
    attrs = {name: scene.frame.attrs[name] for name in _SCENE_ATTRS if name in scene.frame.attrs}
    if "source" in attrs:
        attrs["source"] = redact(str(attrs["source"]))
        attrs["source_altered"] = int(source_of(scene.cube) is None)
    return attrs | {
        "ecflow_format": "scores",
        "ecflow_format_version": FORMATS["scores"],
        "ecflow_version": __version__,
        "settings": json.dumps(plan.record),
        "versions": json.dumps(_VERSIONS),
        "notes": "\n".join([*plan.request.targets.notes, *plan.background.notes]),
    }

"""The GeoTIFFs that say what is where: materials as named, coloured classes, and objects by their rank."""

import json

import xarray as xr

from ecflow.model.classes import ClassMap
from ecflow.model.objects import Objects
from ecflow.writers.geotiff import MapFile, ScatteredBand

# The name of a score map has an underscore, so it is neither of these.
MATERIAL_MAP, OBJECT_MAP = "materials.tif", "objects.tif"


def material_file(objects: Objects, name: str = MATERIAL_MAP) -> MapFile:
    found = ClassMap.of(objects)
    band = ScatteredBand(objects.facts.shape, found.positions, found.classes, _legend(found.names))
    return MapFile(name, {"material": band}, {}, classes=found.names)


def object_file(objects: Objects) -> MapFile:
    found = ClassMap.of(objects)
    layers = {
        "object": (found.rows, {"long_name": "the object's rank, from 1; 0 where there is none"}),
        "material": (found.classes, _legend(found.names)),
    }
    bands = {
        name: ScatteredBand(objects.facts.shape, found.positions, *layer) for name, layer in layers.items()
    }
    return MapFile(OBJECT_MAP, bands, {"ids": json.dumps(list(objects.listed["id"]))})


def files_of_maps(maps: xr.Dataset) -> list[MapFile]:
    """For each rank of the Dataset from `map_materials`: its classes, and their measures."""
    maps = maps if "rank" in maps.dims else maps.expand_dims("rank")
    layers = {str(name): own.variable.transpose("rank", "y", "x") for name, own in maps.data_vars.items()}
    names, files = list(maps["material"].attrs["names"]), []
    classes = {"material": layers["material"] + 1}
    classes["material"].attrs = _legend(names)
    measures = {name: own for name, own in layers.items() if own.dtype.kind == "f"}
    for index, rank in enumerate(maps["rank"].values):
        ending = f"-{rank}.tif" if rank else ".tif"
        files.append(MapFile(f"materials{ending}", classes, {}, (index,), names))
        files += [MapFile(f"absorptions{ending}", measures, {}, (index,))] * bool(measures)
    return files


def _legend(names: list[str]) -> dict[str, str]:
    return {
        "long_name": "the material; 0 where there is none",
        "materials": json.dumps(dict(enumerate(names, 1))),
    }

"""Two maps that sum up a result: the best material of each pixel, and the objects that were identified."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.model.objects import Objects
from ecflow.model.result import BEST_TARGET, Result
from ecflow.writers.geotiff import MapFile, ScatteredBand

# The name of a score map has an underscore, so it is neither of these.
BEST_MATERIAL, OBJECT_MAP = "best-material.tif", "objects.tif"


def best_material_file(result: Result, materials: list[str]) -> MapFile:
    """By the scores of the first detector. `materials` names each target's."""
    numbers, names = pd.factorize(np.array(materials, object))
    scores = result.layers["score"][0]
    ranked, unscored = scores.fillna(-np.inf), scores.isnull().all("target")
    best = result.dataset[BEST_TARGET].variable if BEST_TARGET in result.dataset else ranked.argmax("target")
    assert isinstance(best, xr.Variable)
    material = xr.apply_ufunc(
        (numbers + 1).astype(np.float32).take, best, dask="parallelized", output_dtypes=["f4"]
    )
    bands = {"material": material.where(~unscored), "score": ranked.max("target").where(~unscored)}
    bands["material"].attrs = _legend("the material whose score is highest", list(names))
    bands["score"].attrs = {"long_name": "that score"}
    return MapFile(BEST_MATERIAL, bands, {"detector": result.detectors[0]})


def object_file(objects: Objects, materials: list[str]) -> MapFile:
    """Where objects overlap, a pixel goes to the one that ranks best. Materials are numbered as in the other map."""
    listed = objects.listed
    names = list(dict.fromkeys([*materials, *listed["target"]]))
    places = [objects.evidence[name].positions for name in listed["id"]]
    positions, first = np.unique(np.concatenate([np.empty(0, np.int64), *places]), return_index=True)
    owner = np.repeat(np.arange(len(places)), [len(own) for own in places])[first]
    material = pd.Index(names).get_indexer(pd.Index(listed["target"]))
    layers = {
        "object": (owner + 1, {"long_name": "the object's rank, from 1; 0 where there is none"}),
        "material": (material[owner] + 1, _legend("the object's material; 0 where there is none", names)),
    }
    bands = {name: ScatteredBand(objects.facts.shape, positions, *layer) for name, layer in layers.items()}
    return MapFile(OBJECT_MAP, bands, {"ids": json.dumps(list(listed["id"]))})


def _legend(meaning: str, names: list[str]) -> dict[str, str]:
    return {"long_name": meaning, "materials": json.dumps(dict(enumerate(names, 1)))}

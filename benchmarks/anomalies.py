"""How many labelled objects a search with no target lists. docs/benchmarks.md has the method."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import io, ndimage

import ecflow
from benchmarks.detection import SCENES, scene_file
from benchmarks.harness import publish
from benchmarks.real_data import DATA, require_data
from ecflow.stages import anomalies

FLOORS = (0.003, 0.01, 0.03)
BARS = (10, 12, 14, 17, 20, 24)


def shares(table: pd.DataFrame, truth: np.ndarray) -> tuple[float, float]:
    """Of the objects that are found, and of the rows that are right. An empty list has none right."""
    objects, count = ndimage.label(truth, np.ones((3, 3)))
    touched = np.where(objects, objects, ndimage.maximum_filter(objects, 3))[table["row"], table["col"]]
    return len(np.setdiff1d(touched, 0)) / count, np.count_nonzero(touched) / max(len(table), 1)


def main() -> None:
    stored = [io.loadmat(scene_file(DATA / "scenes", scene)) for scene in SCENES]
    scenes = [(one["data"], one["map"] > 0) for one in stored]
    plain = [shares(ecflow.find(ecflow.detect(cube)), truth) for cube, truth in scenes]
    shipped = [shares(ecflow.search(cube), truth) for cube, truth in scenes]
    tried = {}
    for floor, score in itertools.product(FLOORS, BARS):
        with mock.patch.object(anomalies, "BOLD", (floor, score)):
            tried[floor, score] = np.array([shares(ecflow.search(cube), truth) for cube, truth in scenes])
    chosen = [
        max(tried, key=lambda one, index=index: np.delete(tried[one], index, axis=0).mean(axis=0).min())
        for index in range(len(SCENES))
    ]
    left_out = [tried[one][index] for index, one in enumerate(chosen)]
    columns = [
        ["{:.2f}; {:.2f}".format(*pair) for pair in (*column, np.mean(column, axis=0))]
        for column in (plain, shipped, left_out)
    ]
    names = [*(f"`{scene}`" for scene in SCENES), "Mean"]
    constants = [*(f"{floor}, {score}" for floor, score in chosen), ""]
    publish(
        "anomalies",
        ["Scene", "`rx`, then `find`", "`search`", "Chosen by the others", "`search`, with those"],
        list(zip(names, *columns[:2], constants, columns[2], strict=True)),
    )


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    main()

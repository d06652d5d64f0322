"""What verdicts gain on real objects that were not reviewed. docs/benchmarks.md has the method."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, ndimage

import ecflow
from benchmarks.detection import SCENES, scene_file
from benchmarks.harness import publish, scratch
from benchmarks.real_data import DATA, require_data

USES = {
    "Before": {},
    "`sharpen`": {"sharpen": True},
    "`sharpen` and `confusers`": {"sharpen": True, "confusers": True},
}
# A wrong row within so many pixels of a reviewed one is taken for the same thing.
SAME_PLACE = 2


def listed(folder: Path, output: str, reviews: dict[str, bool]) -> pd.DataFrame:
    workflow = {"version": 1, "keep": "objects", "cluster": "threads", "reviews": reviews}
    paths = {"scenes": str(folder / "scene.npy"), "targets": [str(folder / "target.csv")]}
    ecflow.run_workflow(workflow | paths | {"output": str(folder / output)})
    return pd.read_parquet(folder / output / "objects.parquet")


def trial(name: str, folder: Path) -> np.ndarray:
    """The objects that were not reviewed, and for each use those of them that are found and the wrong rows."""
    stored = io.loadmat(scene_file(DATA / "scenes", name))
    objects, count = ndimage.label(stored["map"] > 0, np.ones((3, 3)))
    largest = np.bincount(objects[objects > 0]).argmax()
    near = np.where(objects, objects, ndimage.maximum_filter(objects, 3))
    np.save(folder / "scene.npy", stored["data"].astype(np.float32))
    np.savetxt(folder / "target.csv", stored["data"][objects == largest].mean(axis=0))

    first = listed(folder, "first", {})
    reviewed = first[near[first["row"], first["col"]] != largest][::2]
    labels = near[reviewed["row"], reviewed["col"]]
    reviewed.assign(verdict=labels > 0)[["id", "verdict"]].to_csv(folder / "first/reviews.csv", index=False)
    is_seen = np.zeros(near.shape, bool)
    is_seen[reviewed["row"], reviewed["col"]] = True
    is_seen = ndimage.maximum_filter(is_seen, 2 * SAME_PLACE + 1)

    unreviewed = np.setdiff1d(np.arange(1, count + 1), [largest, *labels])
    counts = [len(unreviewed)]
    for number, reviews in enumerate(USES.values()):
        shutil.copytree(folder / "first", folder / str(number))
        table = listed(folder, str(number), reviews)
        peaks = table["row"], table["col"]
        counts += [np.isin(unreviewed, near[peaks]).sum(), ((near[peaks] == 0) & ~is_seen[peaks]).sum()]
    return np.array(counts)


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    found = []
    for scene in SCENES:
        with scratch() as place:
            found.append(trial(scene, place))
    unreviewed, *counts = sum(found)
    rows = [
        [use, f"{right} of {unreviewed}", wrong]
        for use, (right, wrong) in zip(USES, np.reshape(counts, (-1, 2)), strict=True)
    ]
    publish("reviews", ["Run", "Objects found", "Wrong rows"], rows)

"""How far the list of objects can be trusted. docs/benchmarks.md has the method.

Name `implants`, `whole_library`, `real_objects` or `ruled_out` to make only that table.
"""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import io, ndimage

import ecflow
from benchmarks.detection import SCENES, scene_file
from benchmarks.draws import Draw, drawn, implanted, library_without, places, sought
from benchmarks.harness import publish, run_parts
from benchmarks.real_data import (
    DATA,
    ground_of,
    implant,
    ordway_swisher,
    potsdam,
    require_data,
    salton_sea,
    usgs_library,
    usgs_names,
)

Lister = Callable[[xr.DataArray | np.ndarray, xr.DataArray | np.ndarray], pd.DataFrame]
Grounds = Sequence[Callable[[], xr.DataArray]]

# Each mineral, with the USGS sample that is sought and the other one that is implanted.
MINERALS = {
    "Alunite": ("AL706", "SUSTDA-20"), "Buddingtonite": ("GDS85", "NHB2301"), "Dickite": ("NMNH106242", "NMNH46967"),
    "Epidote": ("BR93-33a", "HS328.3B"), "Gibbsite": ("HS423.3B", "WS214"), "Jarosite": ("GDS100", "WS368"),
    "Lepidolite": ("HS167.3B", "NMNH88526"), "Malachite": ("HS254.3B", "GDS801"), "Talc": ("GDS23", "WS659"),
    "Neodymium Oxide": ("GDS34 ", "ND64-1"), "Pyrophyllite": ("PYS1A >250", "SU1421"),
    "Rhodochrosite": ("HS67", "HS338.3B"), "Topaz": ("Cameron", "Wigwam Area A"), "Ulexite": ("GDS138", "HS441.3B"),
}  # fmt: skip
STRANGERS = (
    *(
        "Brick GDS349",
        "Cardboard GDS371",
        "Fiberglass GDS337",
        "Nylon Fabric GDS433",
        "Painted Aluminum GDS333",
    ),
    *("Plastic HDPE GDS384", "Plastic PETE GDS380", "Plastic Tarp GDS339"),
)
CHOSEN = Draw(MINERALS, STRANGERS)
USED, LEFT_OUT = (potsdam, ordway_swisher), (salton_sea,)
# What town, forest, field and shore may hold, beside plants.
LIKELY = re.compile(
    "Albite|Basalt|Calcite|Chert|Dolomite|Goethite|Gypsum|Halite|Hematite|Illite|Kaol|Limestone|Limonite|Microcline"
    "|Montmor|Muscovite|Orthoclase|Quartz|Sand|Seawater|Water|Aluminum|Asphalt|Brick|Burlap|BurnArea|Cardboard|Cedar"
    "|Cinder|Coated|Concrete|Fiberglass|Galvanized|Nylon|Painted|Plastic|Plywood|Poly|Roofing|Rusted|Sheet|Tar|Terra|Wood"
)
# Seeds that took no part in choosing the model's constants.
SEEDS = tuple(range(201, 207))
PANELS = ("bitumen", "red metal", "blue fabric", "red fabric", "green fabric")


def detect_and_find(scene: xr.DataArray | np.ndarray, targets: xr.DataArray | np.ndarray) -> pd.DataFrame:
    return ecflow.find(ecflow.detect(scene, targets))


def names_near(table: pd.DataFrame, place: np.ndarray) -> list[str]:
    is_near = (np.abs(table[["row", "col"]].to_numpy() - np.rint(place)) <= 1).all(axis=1)
    return [name for target in table["target"][is_near] for name in target.split(" or ")]


def library_trial(
    lister: Lister, grounds: Grounds = USED, draw: Draw | None = CHOSEN, seeds: Sequence[int] = SEEDS
) -> tuple[float, float, float]:
    """The rows on an untouched scene, the share of implants that are found, and the share of rows that are right.

    Without `draw`, each seed draws its own minerals and strangers.
    """
    absent, found, rows = [], [], 0
    for scene in (ground() for ground in grounds):
        for seed in seeds:
            own = draw or drawn(seed)
            targets = sought(own, scene["wavelength"].values)
            if not draw or seed == seeds[0]:
                absent.append(len(lister(scene, targets)))
            mixed, truth = implanted(scene, own, seed)
            table = lister(mixed, targets)
            rows += len(table)
            found += [name in names_near(table, place) for name, place in truth]
    return float(np.mean(absent)), float(np.mean(found)), sum(found) / max(rows, 1)


def whole_library_trial(
    grounds: Grounds = USED, draw: Draw | None = CHOSEN, seeds: Sequence[int] = SEEDS
) -> tuple[float, float, float]:
    """The unlikely rows on an untouched scene, and the shares of implants that are found and that are misnamed."""
    names = usgs_names()
    # The chapter of plants is the last.
    plants = {name.split()[0] for name in names[[own.startswith("Aspen") for own in names].index(True) :]}
    unlikely, outcomes = [], []
    for scene in (ground() for ground in grounds):
        rows = [target.split(" or ") for target in ecflow.search(scene, usgs_library())["target"]]
        unlikely.append(
            sum(not any(LIKELY.match(one) or one.split()[0] in plants for one in row) for row in rows)
        )
        for seed in seeds:
            own = draw or drawn(seed)
            mixed, truth = implanted(scene, own, seed)
            table = ecflow.search(mixed, library_without(own))
            for name, place in truth:
                near = names_near(table, place)
                is_found = any(one.startswith(name) for one in near)
                outcomes.append((is_found, bool(near) and not is_found))
    return float(np.mean(unlikely)), *np.mean(outcomes, axis=0).tolist()


def ruled_out_trial(grounds: Grounds, seeds: Sequence[int] = SEEDS) -> tuple[float, float, float]:
    """The share of minerals with a stated fraction, its median, and the share of implants at it that are listed."""
    fractions, found = [], []
    for scene in (ground() for ground in grounds):
        nm, clean = scene["wavelength"].values, ground_of(scene.values)
        for seed in seeds:
            targets = sought(drawn(seed), nm)
            stated = ecflow.search(scene, targets).attrs["smallest_fractions"]
            fractions += stated.values()
            mixed, free = scene.copy(), iter(places(scene, np.random.default_rng(seed)))
            truth = [(name, next(free)) for name, fraction in stated.items() if fraction]
            for name, place in truth:
                implant(mixed.values, clean, place, targets.sel(target=name).values, stated[name])
            table = ecflow.search(mixed, targets)
            found += [name in names_near(table, place) for name, place in truth]
    known = [fraction for fraction in fractions if fraction]
    return len(known) / len(fractions), float(np.median(known)), float(np.mean(found))


def panel_trial(lister: Lister) -> tuple[int, float]:
    """How many of HySU's 25 panels are listed under their own name, and the share of rows that these make."""
    scene, masks = (
        ecflow.open_scene(DATA / "hysu" / "Full.tif")["cube"],
        io.loadmat(DATA / "hysu" / "masks.mat"),
    )
    targets = ecflow.open_targets(DATA / "hysu" / "DLR_HySU_SVC_ASCII.txt")[: len(PANELS)] / 10_000
    table = lister(scene, targets.assign_coords(target=list(PANELS)))
    at = table["row"], table["col"]
    material = table["target"].str.split(" or ").str[0].map(PANELS.index)
    size = masks["targetsROI"][at] * (masks["materials"][(*at, material)] > 0)
    found = len(set(zip(material[size > 0], size[size > 0], strict=True)))
    return found, found / len(table)


def labelled_trial(lister: Lister, scenes: Sequence[str] = SCENES) -> tuple[float, float]:
    """Sought with the largest object's mean: the share of the others found, and of rows that touch an object."""
    found, right = [], []
    for name in scenes:
        stored = io.loadmat(scene_file(DATA / "scenes", name))
        cube, (objects, count) = (
            stored["data"].astype(float),
            ndimage.label(stored["map"] > 0, np.ones((3, 3))),
        )
        largest = np.bincount(objects[objects > 0]).argmax()
        table = lister(cube, cube[objects == largest].mean(axis=0))
        touched = np.where(objects, objects, ndimage.maximum_filter(objects, 3))[table["row"], table["col"]]
        found.append(len(np.setdiff1d(touched, [0, largest])) / (count - 1))
        right += [np.mean(touched > 0)] if len(table) else []
    return float(np.mean(found)), float(np.mean(right))


CASES = {
    "The minerals and the ground that chose the constants": (USED, CHOSEN),
    "Those minerals, on the ground left out": (LEFT_OUT, CHOSEN),
    "Random minerals, on the ground that chose the constants": (USED, None),
    "Random minerals, on the ground left out": (LEFT_OUT, None),
}
THREE = "{:.1f}; {:.2f}; {:.2f}"


def implants() -> None:
    listers = ecflow.search, detect_and_find
    rows = [
        [name, *(THREE.format(*library_trial(one, *case)) for one in listers)] for name, case in CASES.items()
    ]
    publish("objects-implants", ["Absent; found; right", "`search`", "`detect`, then `find`"], rows)


def whole_library() -> None:
    rows = [[name, THREE.format(*whole_library_trial(*case))] for name, case in CASES.items()]
    publish("objects-whole-library", ["Unlikely; found; misnamed", "`search`"], rows)


def real_objects() -> None:
    listers = ecflow.search, detect_and_find
    rows = [
        ["HySU's 25 panels", *("{}; {:.2f}".format(*panel_trial(one)) for one in listers)],
        ["The labelled scenes' objects", *("{:.2f}; {:.2f}".format(*labelled_trial(one)) for one in listers)],
    ]
    publish("objects-real", ["Found; rows that are right", "`search`", "`detect`, then `find`"], rows)


def ruled_out() -> None:
    rows = [
        [name, *"{:.2f} {:.0%} {:.2f}".format(*ruled_out_trial(grounds)).split()]
        for name, grounds in (("That chose the constants", USED), ("Left out", LEFT_OUT))
    ]
    publish("objects-ruled-out", ["Ground", "Minerals with a fraction", "Its median", "Listed at it"], rows)


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    run_parts(implants, whole_library, real_objects, ruled_out)

"""Reflectance from radiance: against field measurements, through another model's atmosphere, and what it costs.

Name `field`, `minerals` or `cost` to make only that table.
"""

import warnings

import numpy as np
import xarray as xr

import ecflow
from benchmarks import real_data
from benchmarks.harness import best_times, publish, run_parts, scratch
from benchmarks.objects import library_trial
from benchmarks.real_data import potsdam, require_data, usgs

FIELD = real_data.FIELD / "radiance"
UNITS = "uW/cm2/nm/sr"


def through_modtran(scene: xr.DataArray) -> xr.DataArray:
    """Reflectance as the radiance of the Pasadena flight, by MODTRAN's table for its 5 nm channels."""
    table = np.loadtxt(FIELD / "pasadena_aot0.1_water2.0.chn", skiprows=5, usecols=(0, 4, 8, 18, 21, 22, 23))
    centres, path, width, sun, direct, diffuse, albedo = table.T
    nm = scene["wavelength"].values
    weights = np.exp(-0.5 * (np.subtract.outer(nm, centres) / (0.35 * np.median(np.diff(nm)))) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    lit = weights @ (sun / width * (direct + diffuse)) * scene.values / (1 - weights @ albedo * scene.values)
    return scene.copy(data=1e6 * (weights @ path + lit)).assign_attrs(units=UNITS)


def field_pair(place: str) -> tuple[float, float]:
    """The spectral angle in degrees and the ratio of brightness, from one spectrum of radiance and nothing else."""
    nm, radiance = np.loadtxt(FIELD / f"{place}_radiance.txt").T
    measured = np.interp(nm, *np.loadtxt(FIELD / f"{place}_field.txt", usecols=(0, 1)).T)
    scene = xr.DataArray(radiance[None, None], {"wavelength": ("band", nm)}, ("y", "x", "band"))
    found = ecflow.reflectance(scene, units=UNITS)
    good = found["good_band"].values
    ours = found["cube"].values[0, 0, good]
    cosine = ours @ measured[good] / np.linalg.norm(ours) / np.linalg.norm(measured[good])
    return np.degrees(np.arccos(cosine)), ours.mean() / measured[good].mean()


def depth_kept(mineral: str, centre: float, shoulders: tuple[float, float]) -> float:
    """Of an absorption, in a scene that the mineral covers."""
    nm = np.arange(400, 2490, 7.4)
    cube = np.linspace(0.5, 0.8, 20).reshape(4, 5, 1) * usgs(mineral, nm)
    scene = xr.DataArray(cube, {"wavelength": ("band", nm)}, ("y", "x", "band"))

    def depth(spectrum: np.ndarray) -> float:
        return 1 - np.interp(centre, nm, spectrum) / np.interp(
            centre, shoulders, np.interp(shoulders, nm, spectrum)
        )

    return depth(ecflow.reflectance(through_modtran(scene))["cube"].values[0, 0]) / depth(cube[0, 0])


def field() -> None:
    places = sorted(path.stem.removesuffix("_field") for path in FIELD.glob("*_field.txt"))
    rows = [
        [place.replace("_", " "), *"{:.1f}° {:.2f}".format(*field_pair(place)).split()] for place in places
    ]
    publish("radiance-field", ["Place", "Spectral angle", "Brightness over the field's"], rows)


def minerals() -> None:
    absent, found, right = library_trial(
        lambda scene, targets: ecflow.search(through_modtran(scene), targets)
    )
    rows = [
        ["Rows on a scene without the minerals", f"{absent:.1f}"],
        ["Implants found; rows that are right", f"{found:.2f}; {right:.2f}"],
    ]
    for mineral, centre, shoulders in (
        ("Kaolinite CM9", 2205, (2120, 2250)),
        ("Alunite GDS84", 2170, (2080, 2260)),
        ("Calcite WS272", 2338, (2200, 2390)),
        ("Talc GDS23", 2312, (2265, 2350)),
    ):
        kept = depth_kept(mineral, centre, shoulders)
        rows.append([f"A scene of {mineral.split()[0].lower()}: depth kept at {centre} nm", f"{kept:.2f}"])
    publish("radiance-minerals", ["Trial", "Result"], rows)


def cost() -> None:
    ground = potsdam()
    pixels = ground.values[np.isfinite(ground.values).all(axis=-1)]
    cube = pixels[np.random.default_rng(0).integers(len(pixels), size=(600, 600))]
    scene = xr.DataArray(cube, ground.coords, ground.dims)
    nm = ground["wavelength"].values
    target = xr.DataArray(usgs("Alunite GDS84", nm), {"wavelength": ("band", nm)}, "band")
    with scratch() as folder:
        for name, values in (("radiance", through_modtran(scene)), ("reflectance", scene)):
            values.values.astype("f4").tofile(folder / f"{name}.img")
            (folder / f"{name}.hdr").write_text(
                f"ENVI\nsamples = 600\nlines = 600\nbands = {len(nm)}\ndata type = 4\ninterleave = bip\n"
                f"byte order = 0\nwavelength = {{{', '.join(map(str, nm))}}}\n"
            )
        seconds = best_times(
            lambda: ecflow.search(folder / "reflectance.hdr", target),
            lambda: ecflow.search(folder / "radiance.hdr", target),
            repeats=5,
        )
    row = [*(f"{one:.2f} s" for one in seconds), f"{seconds[1] / seconds[0] - 1:.0%}"]
    publish("radiance-cost", ["`search` of reflectance", "Of radiance", "More"], [row])


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    run_parts(field, minerals, cost)

"""Make the small synthetic archive that the example workflows search.

    python workflows/make_archive.py [FOLDER or URL]

Six reflectance scenes from two made-up sensors, with a mineral planted in some (truth.csv says where), and
two radiance scenes in EMIT's layout, one with a plume. Nothing here is measured: not even the gas's spectrum.
"""

import sys
import tempfile
from pathlib import Path

import fsspec
import h5netcdf
import numpy as np
import pyproj

SENSORS = {"airborne": np.linspace(450, 2450, 40), "orbital": np.linspace(420, 2400, 28)}
ROWS, COLUMNS, METRES = 72, 80, 30
# Sensor, day, easting and northing in UTM zone 11, and the planted pixels with their share of the mineral.
SCENES = [
    ("airborne", "2024-03-02", 478_000, 4_158_000, [(20, 31, 0.4), (55, 12, 0.2)]),
    ("airborne", "2024-05-17", 481_000, 4_156_500, []),
    ("airborne", "2024-08-09", 484_500, 4_159_000, [(40, 66, 0.3)]),
    ("orbital", "2024-04-21", 479_500, 4_152_000, [(9, 48, 0.5)]),
    ("orbital", "2024-06-30", 483_500, 4_152_500, []),
    ("orbital", "2025-01-12", 492_000, 4_149_000, [(61, 25, 0.25)]),
]
PLUME = (150, 9, 4000.0)  # row, column, ppm·m


def mineral(nm):
    dips = sum(
        depth * np.exp(-(((nm - at) / 70) ** 2)) for at, depth in ((1480, 0.2), (1760, 0.1), (2170, 0.25))
    )
    return 0.6 - 0.2 * np.exp(-(nm - 400) / 200) - dips


def absorption(nm):
    """The change of log radiance for each ppm·m."""
    return -1.2e-5 * np.exp(-(((nm - 2320) / 90) ** 2)) * (1 + 0.6 * np.sin(nm / 7))


def ground(rows, columns, nm, seed):
    rng = np.random.default_rng(seed)
    shapes = np.cos(np.arange(5)[:, None] * (nm - 400) / 670) / np.arange(1, 6)[:, None]
    varied = 0.03 * rng.standard_normal((rows, columns, 5)) @ shapes
    noisy = varied + 0.003 * rng.standard_normal(varied.shape)
    return 0.3 + 0.05 * np.sin(nm / 500) + noisy * np.sqrt(18 / rng.chisquare(20, (rows, columns, 1)))


def write_envi(stem, cube, nm, day=None, corner=None):
    cube.astype("<f4").transpose(0, 2, 1).tofile(f"{stem}.img")
    lines = [
        "ENVI",
        *(f"{key} = {size}" for key, size in zip(("lines", "samples", "bands"), cube.shape, strict=True)),
    ]
    lines += ["data type = 4", "interleave = bil", "byte order = 0", "wavelength units = Nanometers"]
    lines += [f"wavelength = {{{', '.join(f'{centre:.2f}' for centre in nm)}}}"]
    if day:
        lines += [f"acquisition time = {day}T18:30:00Z"]
    if corner:
        lines += [
            f"map info = {{UTM, 1, 1, {corner[0]}, {corner[1]}, {METRES}, {METRES}, 11, North, WGS-84}}"
        ]
    Path(f"{stem}.hdr").write_text("\n".join(lines) + "\n")


def write_emit(path, radiance, nm, west, north):
    rows, columns, bands = radiance.shape
    step, swath = 0.00054, ("downtrack", "crosstrack")
    down, across = np.mgrid[:rows, :columns]
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"downtrack": rows, "crosstrack": columns, "bands": bands}
        file.dimensions["ortho_y"], file.dimensions["ortho_x"] = rows, columns
        file.attrs["geotransform"] = [west, step, 0, north, 0, -step]
        file.attrs["spatial_ref"] = pyproj.CRS(4326).to_wkt()
        file.attrs["time_coverage_start"] = "2024-07-04T19:00:00+0000"
        file.create_variable("radiance", (*swath, "bands"), "f4", radiance, fillvalue=-9999)
        sensor, location = file.create_group("sensor_band_parameters"), file.create_group("location")
        sensor.create_variable("wavelengths", ("bands",), "f4", nm)
        sensor.create_variable("fwhm", ("bands",), "f4", np.full(bands, 8.5))
        location.create_variable("lon", swath, "f8", west + (across + 0.5) * step)
        location.create_variable("lat", swath, "f8", north - (down + 0.5) * step)
        location.create_variable("glt_x", ("ortho_y", "ortho_x"), "i4", across + 1)
        location.create_variable("glt_y", ("ortho_y", "ortho_x"), "i4", down + 1)


def write_spectrum(path, name, nm, values):
    np.savetxt(path, np.c_[nm, values], "%.6g", ",", header=f"wavelength (nm),{name}", comments="")


def make_archive(folder):
    (folder / "emit").mkdir(parents=True, exist_ok=True)
    fine = np.arange(350.0, 2551)
    write_spectrum(folder / "mineral.csv", "mineral", fine, mineral(fine))
    truth = ["scene,row,col,alpha"]
    for seed, (sensor, day, *corner, planted) in enumerate(SCENES):
        nm, name = SENSORS[sensor], f"{sensor}-{day}"
        cube = ground(ROWS, COLUMNS, nm, seed)
        for row, column, share in planted:
            cube[row, column] += share * (mineral(nm) - cube[row, column])
            truth.append(f"{name},{row},{column},{share}")
        write_envi(folder / name, cube, nm, day, corner)
    (folder / "truth.csv").write_text("\n".join(truth) + "\n")

    nm = np.arange(2122.0, 2488, 7.4)
    write_spectrum(folder / "emit" / "methane.csv", "methane", nm, absorption(nm))
    down, across = np.mgrid[:1280, :16]
    plume = PLUME[2] * np.exp(-((down - PLUME[0]) ** 2 + (across - PLUME[1]) ** 2) / 4)
    for number, amount in enumerate((plume, 0 * plume), 1):
        radiance = 4 * ground(*down.shape, nm, 10 + number) * np.exp(amount[..., None] * absorption(nm))
        write_emit(
            folder / "emit" / f"EMIT_L1B_RAD_001_example_{number}.nc", radiance, nm, -104 + number / 20, 32
        )


if __name__ == "__main__":
    destination = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).parent / "archive")
    if "://" in destination:
        with tempfile.TemporaryDirectory() as scratch:
            make_archive(Path(scratch))
            fs, path = fsspec.url_to_fs(destination)
            fs.makedirs(path, exist_ok=True)
            fs.put(f"{scratch}/", path, recursive=True)
    else:
        make_archive(Path(destination))
    print(f"Made {destination}")

"""Methane plumes of known rate, simulated on real ground, and what `search` makes of them at its defaults.

The ground's reflectance is lit through mag1c's table, and given a sensor's noise. Pixels count as 60 m wide.
A plume travels at 1 to 1.3 times the wind that `search` is given. The last table is of a real plume.
"""

import numpy as np
import xarray as xr
from scipy import interpolate, ndimage

import ecflow
from benchmarks.harness import publish, run_parts
from benchmarks.real_data import DATA, ordway_swisher, potsdam, require_data

TABLE = DATA / "spectra" / "mag1c_ch4.lut"
CHIP = DATA.parent / "field" / "methane" / "ang20190927t153023_r7101_c126_w151_h151"
PIXEL, KG_A_PIXEL = 60.0, 7.161e-7 * 60.0**2  # m, and kg at 1 ppm·m
RATES = (2000, 4000, 8000)  # kg/h
TRIALS, SECONDS, PUFFS = 12, 1200, 400
AMOUNTS = np.r_[0, np.geomspace(100, 60_000, 24)]


def puffs(rng, shape, source, rate, speed, heading):
    """In ppm·m. Gaussian puffs leave in a wind that wanders, spread as they age, and fade at the end."""
    ages = (np.arange(PUFFS) + 0.5) * SECONDS / PUFFS
    gusts = ndimage.gaussian_filter1d(rng.normal(size=(2, PUFFS)), 20, mode="wrap")
    gusts *= 0.2 * speed / gusts.std(axis=1, keepdims=True)
    wind = speed * np.array([[np.cos(heading)], [np.sin(heading)]])
    centres = source[:, None] + np.cumsum(wind + gusts, axis=1) * SECONDS / PUFFS / PIXEL
    spreads = np.hypot(0.4, 0.09 * speed * ages / PIXEL / np.sqrt(1 + speed * ages / 1500))
    down, across = (
        np.exp(-0.5 * ((np.arange(size)[:, None] - centre) / spreads) ** 2) / (np.sqrt(2 * np.pi) * spreads)
        for size, centre in zip(shape, centres, strict=True)
    )
    kilograms = rate / 3600 * SECONDS / PUFFS * np.minimum(1, 2 - 2 * ages / SECONDS)
    return (down * kilograms) @ across.T / KG_A_PIXEL


def sunlight(wavelengths, solar_zenith):
    """Radiance over white ground in µW/cm²/nm/sr, on (amount, band), seen from overhead."""
    table, stretch = ecflow.gas_target(TABLE), (1 / np.cos(np.radians(solar_zenith)) + 1) / 2
    fine, clear = table["wavelength"].values, table.values[0]
    depth = interpolate.make_interp_spline(table["concentration"].values, np.log(clear / table.values), k=1)

    def sun(nm):
        return 6.2e17 / nm**5 / np.expm1(2490 / nm)

    top = (clear / sun(fine))[fine > 2100].max()
    lines = sun(fine) * (clear / sun(fine) / top) ** stretch * np.exp(-depth(AMOUNTS * stretch))
    light, inside = np.tile(sun(wavelengths), (len(AMOUNTS), 1)), wavelengths > 1450
    weights = np.exp(-0.5 * ((fine[:, None] - wavelengths[inside]) / 3.6) ** 2)
    light[:, inside] = lines @ (weights / weights.sum(axis=0))
    return light / light[0, np.abs(wavelengths - 2140).argmin()] * 2.7 * np.cos(np.radians(solar_zenith))


def trial(ground, rate, seed):
    """The plumes found, and whether each is the true one. A seed settles all but the rate, which may be 0."""
    rng, known = np.random.default_rng(seed), np.isfinite(ground.values).all(axis=-1)
    zenith, speed, heading = rng.uniform(20, 60), rng.uniform(2, 5), rng.uniform(0, 2 * np.pi)
    # The first 30 pixels of the plume lie on ground that has data.
    path = np.rint(np.arange(-3, 30)[:, None] * [np.cos(heading), np.sin(heading)]).astype(int)
    padded, starts = np.pad(known, 30), rng.permutation(np.argwhere(known))
    source = next(start for start in starts if padded[tuple((start + path + 30).T)].all())
    gas, wavelengths = (
        puffs(rng, known.shape, source, rate, speed * rng.uniform(1, 1.3), heading),
        ground["wavelength"].values,
    )
    radiance = ground.values * interpolate.make_interp_spline(AMOUNTS, sunlight(wavelengths, zenith), k=1)(
        gas
    )
    radiance += 0.002 * np.sqrt(0.3 + np.abs(radiance)) * rng.normal(size=radiance.shape)
    bands = {"wavelength": ("band", wavelengths), "fwhm": ("band", np.full(len(wavelengths), 8.5))}
    scene = xr.DataArray(
        radiance.astype(np.float32), bands, ("y", "x", "band"), attrs={"units": "uW/cm2/nm/sr"}
    )
    wind = {"wind_speed": speed, "wind_direction": -np.degrees(heading), "wind_error": 0}
    found = ecflow.search(scene, ecflow.gas_target(TABLE), solar_zenith=zenith, pixel_size=PIXEL, **wind)
    return found, ndimage.maximum_filter(gas, 7)[found["row"], found["col"]] > 50


def row_of(ground, label, rates):
    runs = [trial(ground, rate, seed) for seed, rate in enumerate(rates)]
    best = [
        (found[true].iloc[0], rate) for (found, true), rate in zip(runs, rates, strict=True) if true.any()
    ]
    errors = [abs(plume["rate"] / rate - 1) for plume, rate in best]
    covered = sum(abs(plume["rate"] - rate) < plume["rate_error"] for plume, rate in best)
    return [
        label,
        f"{len(best)} of {TRIALS}",
        sum(true.sum() for _, true in runs),
        sum((~true).sum() for _, true in runs),
        f"{np.median(errors):.0%}" if best else "–",
        f"{covered} of {len(best)}",
    ]


def simulated():
    rows = []
    for name, ground in (("Potsdam (EnMAP)", potsdam()), ("Ordway-Swisher (NEON)", ordway_swisher())):
        rows += [[name, *row_of(ground, f"{rate:,}", [rate] * TRIALS)] for rate in RATES]
        limits = [trial(ground, 0, seed)[0].attrs["smallest_rates"][TABLE.stem] for seed in range(TRIALS)]
        rows.append([name, *row_of(ground, f"As ruled out, about {np.median(limits):,.0f}", limits)])
    header = ["Ground", "kg/h", "Found", "Their rows", "False rows", "Median error of the rate"]
    publish("plumes", [*header, "Within its error"], rows)


def real():
    scene = ecflow.open_scene(CHIP)
    scene = scene.assign_coords(fwhm=("band", np.full(scene.sizes["band"], 5.9)))
    label = ndimage.binary_dilation(ecflow.open_layer(f"{CHIP}_label.tif", scene).values > 0, iterations=5)
    found = ecflow.search(scene, ecflow.gas_target(TABLE), rejected=True)
    on_label = label[found["row"], found["col"]]
    listed = (found["reason"] == "").to_numpy()
    rows = [
        [name, (own & on_label).sum(), (own & ~on_label).sum()]
        for name, own in (("Listed", listed), ("Rejected", ~listed))
    ]
    publish("real-plume", ["Regions", "On a labelled plume", "Elsewhere"], rows)


def main():
    require_data()
    run_parts(simulated, real)


if __name__ == "__main__":
    main()

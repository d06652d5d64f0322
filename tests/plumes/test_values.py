"""A gas's enhancement: air mass, saturation, windows, masks, refits and the pooled background."""

import h5py
import numpy as np
import pytest

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.model.scene import Scene
from ecflow.stages.detect.gases import GasMasks
from tests.plumes.scenes import NM, methane, radiance, write_envi
from tests.readers import products

AMOUNTS = (300, 2000, 8000, 20_000)


def patches():
    gas = np.zeros((120, 100))
    for index, amount in enumerate(AMOUNTS):
        gas[10 + 28 * index : 18 + 28 * index, 10 + 20 * index : 18 + 20 * index] = amount
    return gas


@pytest.mark.parametrize(("zenith", "background"), [(20, "columnwise"), (60, "pooled")])
def test_enhancement_is_right_at_any_sun_and_strength(tmp_path, zenith, background):
    gas = patches()
    scene = radiance(gas, 1 / np.cos(np.radians(zenith)) + 1)
    options = {"background": background, "albedo": True, "refits": 2, "solar_zenith": zenith}
    alpha = ecflow.detect(scene, methane(tmp_path), **options)["alpha"].values[0, 0]
    np.testing.assert_allclose([alpha[gas == amount].mean() for amount in AMOUNTS], AMOUNTS, rtol=0.04)


def test_the_angles_come_from_the_options_then_the_scene_and_else_a_note_says_so(tmp_path):
    scene, gas = radiance(np.zeros((9, 9))), methane(tmp_path)
    header = write_envi(tmp_path / "scene", scene, "sun elevation = 30\n")
    ecflow.convert(ecflow.open_scene(header), tmp_path / "scene.zarr")
    low, unknown = ecflow.detect(scene, gas, solar_zenith=60), ecflow.detect(scene, gas)
    assert (
        "air mass of 2 is assumed" in unknown.attrs["notes"]
        and "from an air mass of 2 to 3" in low.attrs["notes"]
    )
    for found, expected in (
        (ecflow.detect(header, gas), low),
        (ecflow.detect(tmp_path / "scene.zarr", gas), low),
        (ecflow.detect(header, gas, solar_zenith=0), unknown),
        (ecflow.detect(header, methane(tmp_path, air_mass=3)), unknown),
    ):
        np.testing.assert_allclose(
            found["target_spectrum"], expected["target_spectrum"], rtol=1e-6, atol=1e-14
        )


@pytest.mark.parametrize(
    ("time", "note"),
    [
        # At 32.5° north and 105° west, the sun of the equinox is highest at 19:07 UTC.
        ("2024-03-20T19:07:00Z", "solar zenith of 32.3°"),
        ("2024-03-20T10:00:00Z", "angle is unknown"),
        ("2024-06-20", "angle is unknown"),
    ],
)
def test_the_sun_is_computed_from_the_time_and_place(tmp_path, time, note):
    header = write_envi(tmp_path / "scene", radiance(np.zeros((9, 9))), f"acquisition time = {time}\n")
    assert note in ecflow.detect(header, methane(tmp_path)).attrs["notes"]


def test_a_plain_spectrum_is_scaled_only_when_asked(tmp_path):
    np.savetxt(tmp_path / "ch4.txt", np.c_[NM, -1e-5 * (1.1 + np.cos(NM))])
    scene, gas = radiance(np.zeros((9, 9))), ecflow.gas_target(tmp_path / "ch4.txt")
    own, asked = (
        ecflow.detect(scene.assign_attrs(solar_zenith=60), gas, **given)["target_spectrum"].values[0]
        for given in ({}, {"solar_zenith": 60})
    )
    np.testing.assert_allclose([own, asked], [gas, gas * 1.5**0.7])


def test_products_give_their_own_angles(tmp_path, data):
    path = products.emit(tmp_path, products.random_cube(), "radiance")
    assert "solar_zenith" not in ecflow.open_scene(path).attrs
    beside = path.with_name(path.name.replace("RAD", "OBS"))
    beside.write_bytes(b"cut short")
    assert "cannot be read" in ecflow.open_scene(path).attrs["notes"][0]
    beside.write_bytes((data / "cubes" / "emit_obs.nc").read_bytes())
    with h5py.File(beside) as file:
        view, sun = file["obs"][...].mean(axis=(0, 1), dtype=float)[[2, 4]]
    attrs = ecflow.open_scene(path).attrs
    assert (attrs["solar_zenith"], attrs["view_zenith"]) == pytest.approx((sun, view), abs=0.1)

    image = products.enmap(tmp_path, products.random_cube(dtype="i2"))
    (metadata,) = tmp_path.glob("*METADATA.XML")
    angles = {"sunElevation": 63, "acrossOffNadir": -12, "alongOffNadir": 5}
    stated = "".join(f"<{name}Angle><center>{value}</center></{name}Angle>" for name, value in angles.items())
    metadata.write_text(metadata.read_text().replace("<specific>", f"<specific>{stated}"))
    attrs = ecflow.open_scene(image).attrs
    assert (attrs["solar_zenith"], attrs["view_zenith"]) == (27, 13)


def test_a_wide_window_has_no_absorption_beyond_the_table(tmp_path):
    nm = np.r_[450, 600, 1400, 1600, 1850, NM]
    scene = radiance(np.zeros((9, 9)), nm=nm)
    kappa = ecflow.detect(scene, methane(tmp_path, window="wide"))["target_spectrum"].values[0]
    np.testing.assert_array_equal(kappa[:5], [np.nan, 0, np.nan, 0, np.nan])
    assert kappa[nm == 2334] < 0 and np.isnan(kappa[nm > 2450]).all()
    with pytest.warns(EcflowWarning, match="not sought in 700-900 nm"):
        ecflow.detect(scene, methane(tmp_path, window="700-900,2100-2450"))
    with pytest.warns(EcflowWarning, match="1 of the bands asked for lie outside"):
        ecflow.detect(scene, methane(tmp_path), bands="500-700,2100-2500")


@pytest.mark.parametrize("chunks", [-1, 7])
def test_water_flares_and_saturation_each_have_a_flag(tmp_path, chunks):
    scene, expected = radiance(np.zeros((30, 30))), np.zeros((30, 30), "u1")
    scene[20:, :5], expected[20:, :5] = scene[20:, :5] / 100, 16
    scene[13, 14], expected[11:16, 12:17] = scene[13, 14] + 3, 32
    scene[3, 25], expected[3, 25] = np.minimum(2 * scene[3, 25], 0.7), 64
    scene[0, 0], expected[0, 0] = 0, 1
    gas = methane(tmp_path)
    result = ecflow.detect(
        (scene * 10).assign_attrs(units="W m-2 sr-1 µm-1").chunk(y=chunks, x=chunks), gas
    ).compute()
    np.testing.assert_array_equal(result["quality"], expected)
    np.testing.assert_array_equal(np.isnan(result["alpha"][0, 0]), expected > 0)
    assert result["count"] == (expected == 0).sum()
    assert np.count_nonzero(ecflow.detect(scene, gas, gas_masks=False)["quality"]) == 1
    unknown = ecflow.detect(scene.drop_attrs(), gas, saturation=2.5)
    assert np.argwhere(unknown["quality"].values > 1).tolist() == [[13, 14]]
    assert "no mask for water or flares" in unknown.attrs["notes"]


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ("uW/cm^2/SR/nm", 1),
        ("microwatts per centimeter squared per nanometer per steradian", 1),
        ("uW nm-1 cm-2 sr-1", 1),
        ("W/(m^2 sr um)", 0.1),
        ("mW/m²/sr/nm", 0.1),
        ("W/m2/sr/nm", 100),
        ("DN", None),
    ],
)
def test_units_of_radiance(units, factor):
    scene = Scene.of(radiance(np.zeros((2, 2))).assign_attrs(units=units))
    flare = GasMasks.of(scene, np.ones(len(NM), bool), None, 0).flare
    assert (flare and flare[1]) == (factor and 1.5 / factor)


def test_the_stripes_of_a_detector_do_not_show_on_dark_ground(tmp_path):
    scene = radiance(np.zeros((200, 40)), noise=5e-5)
    scene *= np.random.default_rng(1).normal(1, 0.003, scene.shape[1:]).astype("f4")
    scene[:20] *= 0.3
    result = ecflow.detect(scene, methane(tmp_path), background="pooled", albedo=True)
    dark = result["alpha"].values[0, 0, :20]
    assert dark.mean(axis=0).std() < dark.std(axis=0).mean() / 2


def test_refits_leave_noise_as_it_is(tmp_path):
    scene, gas = radiance(np.zeros((300, 60))), methane(tmp_path)
    plain, refitted = (ecflow.detect(scene, gas, background="columnwise", refits=n)["score"] for n in (0, 3))
    np.testing.assert_allclose(refitted, plain, atol=1e-4)


def test_a_refit_does_not_promote_a_roof(tmp_path):
    roof = np.zeros((100, 100))
    roof[40:46, 40:46] = 1
    scene = radiance(500 * roof) + 0.01 * roof[..., None] * np.random.default_rng(1).normal(size=len(NM))
    plain, refitted = (
        ecflow.detect(scene, methane(tmp_path), refits=n)["score"][0, 0, 40:46, 40:46] for n in (0, 2)
    )
    assert refitted.values.mean() < plain.values.mean() + 0.5


@pytest.mark.parametrize("chunks", [(-1, -1), (7, 5)])
def test_the_pooled_background_against_plain_loops(tmp_path, chunks):
    scene, mask = radiance(np.zeros((71, 29))).astype(float), np.zeros((71, 29), bool)
    mask[5, 6] = mask[:60, 20] = True
    given = scene.chunk(y=chunks[0], x=chunks[1])
    result = ecflow.detect(given, methane(tmp_path), background="pooled", mask=mask).compute()
    assert not result["quality"].values[~mask].any()

    cube, scatter, freedom = np.where(mask[..., None], np.nan, scene), 0, 0
    for left in range(0, 26, 2):
        sums = np.array([cube[top : top + 4, left : left + 4].sum(axis=(0, 1)) for top in range(0, 68, 2)])
        sums = sums[np.isfinite(sums[:, 0])]
        scatter, freedom = scatter + np.cov(sums.T) * (len(sums) - 1), freedom + len(sums) - 1
    covariance = 0.9 * scatter / freedom / 16 + 0.1 * np.cov(cube[~mask].T, bias=True)
    for column, mean in ((6, np.nanmean(cube[:, 6], axis=0)), (20, cube[~mask].mean(axis=0))):
        target = mean * result["target_spectrum"].values[0]
        weights = np.linalg.solve(covariance, target)
        expected = (cube[:, column] - mean) @ weights / np.sqrt(weights @ target)
        np.testing.assert_allclose(result["score"][0, 0, :, column], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": "pooled"}, "is for gases"),
        ({"solar_zenith": 30}, "is for gases"),
        ({"view_zenith": 91}, "degrees"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message):
    with pytest.raises(EcflowError, match=message):
        ecflow.detect(np.ones((9, 9, 3)), np.ones(3), **options)


def test_a_gap_in_an_absorption_spectrum_does_not_decide_its_scale(tmp_path):
    absorption = -1e-5 * (1.1 + np.cos(NM))
    np.savetxt(tmp_path / "ch4.txt", np.c_[NM, np.r_[-9999, absorption[1:]]])
    np.testing.assert_allclose(ecflow.gas_target(tmp_path / "ch4.txt"), np.r_[np.nan, absorption[1:]])
    with pytest.warns(EcflowWarning, match="concentrations is ignored"):
        ecflow.gas_target(tmp_path / "ch4.txt", concentrations=[0, 500])
    with pytest.warns(EcflowWarning, match="scale is ignored"):
        methane(tmp_path, scale=1e-5)


def test_masks_that_take_most_of_a_scene_are_warned_of(tmp_path):
    scene = radiance(np.zeros((60, 60)))
    scene[:40] = scene[:40] / 100
    with pytest.warns(EcflowWarning, match="Over half of the scene is masked"):
        ecflow.detect(scene.chunk(y=20), methane(tmp_path), background="global").compute()

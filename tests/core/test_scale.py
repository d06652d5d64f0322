"""Scales, given or found, and the empirical line."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import ecflow
from ecflow import EcflowError, EcflowWarning
from tests.readers.products import braces, envi

NM = np.arange(420.0, 1300, 10)
TARGET, ROOF = 0.35 + 0.2 * np.sin(NM / 40), 0.3 + 0.15 * np.cos(NM / 55)
PANELS = np.array([0.05 + 0 * NM, 0.4 + NM / 4000])
SUNLIGHT = (
    30 * np.exp(-NM / 900) * (1 - sum(0.6 * np.exp(-(((NM - at) / 12) ** 2)) for at in (762, 940, 1130)))
)
pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def reflectance():
    rng = np.random.default_rng(0)
    cube = rng.lognormal(0, 0.15, (50, 40, 1)) * (0.15 + NM / 8000) + 0.004 * rng.standard_normal(
        (50, 40, NM.size)
    )
    cube[30, 20], cube[10, 30] = 0.6 * cube[30, 20] + 0.4 * TARGET, 0.5 * cube[10, 30] + 0.5 * ROOF
    return cube


def labelled(values, **attrs):
    dims = {1: "band", 2: ("target", "band"), 3: ("y", "x", "band")}[np.ndim(values)]
    return xr.DataArray(values, {"wavelength": ("band", NM)}, dims, attrs=attrs)


def scene_file(stem, cube, extra=""):
    return envi(stem, cube.astype("f4"), extra=f"wavelength = {braces(NM)}\n{extra}")


def table_file(path, **spectra):
    pd.DataFrame({"Wavelength (nm)": NM, **spectra}).to_csv(path, index=False)
    return path


def assert_found(objects):
    assert objects[["row", "col"]].values.tolist() == [[30, 20]]
    assert objects["fraction"].item() == pytest.approx(0.4, abs=0.03)


def test_scale_multiplies(tmp_path):
    scene, table = (
        scene_file(tmp_path / "s", reflectance() * 1000),
        table_file(tmp_path / "t.csv", t=TARGET * 255),
    )
    np.testing.assert_allclose(ecflow.open_scene(scene, scale=1e-3)["cube"], reflectance(), 1e-6)
    np.testing.assert_allclose(ecflow.open_targets(table, scale=1 / 255)[0], TARGET)
    result = ecflow.detect(ecflow.open_scene(scene, scale=1e-3), TARGET, detectors="ace")
    assert_found(ecflow.identify(result))
    assert_found(ecflow.search(scene, table, scale=1e-3, target_scale=1 / 255))
    for scale in (0, -1, np.nan, "x"):
        with pytest.raises(EcflowError, match="scale must be a positive"):
            ecflow.open_scene(scene, scale=scale)


@pytest.mark.parametrize(("ours", "theirs"), [(1, 100), (1, 1e4), (100, 1), (100, 1e4), (1e4, 1), (1e4, 100)])
def test_search_brings_targets_and_confusers_to_the_scenes_scale(ours, theirs):
    confuser = labelled(ROOF * (100 if ours == 1 else 1)).rename("roof")
    with pytest.warns(EcflowWarning, match="so they were multiplied") as said:
        objects = ecflow.search(labelled(reflectance() * ours), labelled(TARGET * theirs), confusers=confuser)
    assert_found(objects)
    texts = " ".join(str(warning.message) for warning in said)
    assert f"by {ours / theirs:g}." in texts and "'roof'" in texts


def test_each_file_has_its_own_scale_before_a_transform():
    with pytest.warns(EcflowWarning, match="multiplied by 0.01"):
        targets = [labelled(TARGET), labelled(ROOF * 100)]
        result = ecflow.detect(
            labelled(reflectance()), targets, detectors="ace", transform="smooth"
        ).compute()
    np.testing.assert_allclose(result["scene_target_spectrum"], [TARGET, ROOF])


def used(scene, targets, detectors="ace", **options):
    """The spectra that `detect` scores with."""
    return ecflow.detect(scene, targets, detectors=detectors, **options)["target_spectrum"].values


@pytest.mark.parametrize(("ours", "theirs"), [(1, 100), (1, 1e4), (100, 1), (1e4, 1), (1e4, 100)])
@pytest.mark.parametrize("wrap", [labelled, np.asarray])
def test_detect_gives_the_fraction_on_any_usual_scale(ours, theirs, wrap):
    with pytest.warns(EcflowWarning, match="so they were multiplied"):
        result = ecflow.detect(wrap(reflectance() * ours), wrap(TARGET * theirs)).compute()
    assert result["alpha"][0, 0, 30, 20] == pytest.approx(0.4, abs=0.03)
    assert "mismatch" not in result


@pytest.mark.parametrize(
    ("ours", "target"),
    [
        (1, labelled(TARGET * 255)),
        (1, labelled(TARGET * 1000)),
        (1, labelled(TARGET * 2000)),
        (1, labelled(TARGET * 65535)),
        (1, labelled(TARGET * 100, scale=1)),
        (1, labelled([TARGET, ROOF * 100])),
        (1e4, labelled([TARGET, ROOF * 1e4])),
        (1e-4, labelled(TARGET)),
        (1000, labelled(TARGET)),
        (32767, labelled(TARGET)),
        (32767, labelled(TARGET * 100)),
        (32767, labelled(TARGET * 1e4, quantity="reflectance")),
        (1e4, labelled(TARGET * 1000)),
        (1e4, labelled(TARGET * 32767)),
        (1, labelled(TARGET * 1e-4)),
        (2e4 * np.exp(-(((NM - 800) / 250) ** 2)), labelled(TARGET)),
        (2e4 * np.exp(-(((NM - 800) / 250) ** 2)), labelled(TARGET * 1e4)),
    ],
)
def test_a_scale_in_doubt_is_refused_unless_rescale_is_off(ours, target):
    scene = labelled(reflectance() * ours)
    with pytest.raises(EcflowError, match="--no-rescale"):
        used(scene, target)
    np.testing.assert_array_equal(used(scene, target, rescale=False), np.atleast_2d(target))


@pytest.mark.parametrize("fraction", [0.3, 0.6])
def test_dark_ground_stored_as_0_to_32767_is_refused_where_a_target_shows_it(fraction):
    cube = reflectance() * 0.5
    cube[5, 5] += fraction * (TARGET - cube[5, 5])
    with pytest.raises(EcflowError, match="--scale"):
        used(labelled(cube * 32767), labelled(TARGET))
    with pytest.warns(EcflowWarning, match="multiplied by 10000"):
        used(labelled(cube * 1e4), labelled(TARGET))


def test_measured_spectra_are_in_the_scenes_units_under_additive_detectors_too():
    with pytest.warns(EcflowWarning, match="multiplied by 10000"):
        np.testing.assert_allclose(
            used(labelled(reflectance() * 1e4), labelled(TARGET), "amf")[0], TARGET * 1e4
        )
    with pytest.raises(EcflowError, match="--no-rescale"):
        used(labelled(reflectance()), labelled(TARGET * 1000), "amf")
    signal = labelled(TARGET - TARGET.mean())
    np.testing.assert_array_equal(used(labelled(reflectance() * 1e4), signal, "amf")[0], signal)


def test_real_raw_counts_are_not_taken_for_reflectance(data):
    warnings.simplefilter("ignore", EcflowWarning)
    with pytest.raises(EcflowError, match="--scale"):
        used(data / "cubes/corn_kernel.hdr", ecflow.open_targets(data / "spectra/asd_export.txt"))


def test_a_given_scale_settles_it():
    with pytest.warns(EcflowWarning, match="multiplied by 10000"):
        np.testing.assert_allclose(
            used(labelled(reflectance() * 1e4), labelled(TARGET, scale=1e-3))[0], TARGET * 1e4
        )
    np.testing.assert_array_equal(
        used(labelled(reflectance() * 1e4), labelled(TARGET * 100, scale=1))[0], TARGET * 100
    )


def test_what_may_be_in_the_scenes_units_is_left_alone():
    cube, noise = reflectance(), np.random.default_rng(0).standard_normal((50, 40, NM.size))
    for scene, target in [
        (labelled(cube), TARGET / 100),
        (labelled(cube), TARGET * 3),
        (labelled(cube / 20), TARGET * 2),
        (labelled(cube * 1e4), TARGET * 400),
        (labelled(cube * 100), np.array([TARGET * 100, TARGET])),
        (labelled(cube * SUNLIGHT * 10), TARGET * SUNLIGHT),
        (labelled(cube - cube.mean(axis=(0, 1))), TARGET * 100),
        (noise + 2, 2 + 15 * np.eye(NM.size)[0]),
        (noise + 20, TARGET),
    ]:
        np.testing.assert_array_equal(used(scene, target), np.atleast_2d(target))
    np.testing.assert_array_equal(used(labelled(cube * 1e4), TARGET, "amf")[0], TARGET)


@pytest.mark.parametrize("scale", [1, 100, 1e4, 10 * SUNLIGHT])
@pytest.mark.parametrize("brightness", [1e-4, 1e-2, 100])
def test_a_pixel_of_the_scene_is_never_changed_or_refused(scale, brightness, monkeypatch):
    monkeypatch.setattr("ecflow.backgrounds.sample.SAMPLE_SIZE", 100)  # so that the pixel is not among them
    cube = reflectance() * scale
    cube[3, 4] = ROOF * scale * brightness
    pixel = ecflow.target_from_scene(labelled(cube), pixel=(3, 4))
    np.testing.assert_array_equal(used(labelled(cube), pixel)[0], cube[3, 4])


@pytest.mark.parametrize(("usual", "odd"), [(1, 100), (100, 1e4), (1e4, 1)])
def test_a_few_odd_spectra_of_a_library_are_left_out(usual, odd):
    library = np.linspace(0.5, 1.5, 30)[:, None] * TARGET
    scales = np.r_[odd, odd, [usual] * 28][:, None]
    with pytest.warns(EcflowWarning) as said:
        np.testing.assert_allclose(used(labelled(reflectance()), labelled(library * scales)), library[2:])
    assert "Left out targets 'target 1', 'target 2'" in str(said[0].message)


def test_a_dark_spectrum_picked_from_a_file_has_the_files_scale(tmp_path):
    dark = ecflow.open_targets(table_file(tmp_path / "t.csv", a=ROOF * 1e4, b=TARGET * 500), names="b")
    with pytest.warns(EcflowWarning, match="multiplied by 0.0001"):
        np.testing.assert_allclose(used(labelled(reflectance()), dark)[0], TARGET / 20)


def test_the_scale_is_found_beside_a_saved_background_and_a_transform():
    scene = labelled(reflectance())
    options = {"detectors": "ace", "transform": "mnf(components=10)"}
    options["background"] = ecflow.statistics(scene, transform=options["transform"]).compute()
    with pytest.warns(EcflowWarning, match="multiplied by 0.01"):
        scores = ecflow.detect(scene, TARGET * 100, **options)["score"].values
    np.testing.assert_allclose(scores, ecflow.detect(scene, TARGET, **options)["score"], atol=1e-5)
    one_pixel = ecflow.detect(scene[:1, :1], TARGET, **options)["score"].values
    assert one_pixel.item() == pytest.approx(scores[0, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("scale", [1, 100])
def test_reflectance_is_turned_into_emissivity(scale):
    scene = labelled(1 - reflectance(), quantity="emissivity")
    with pytest.warns(EcflowWarning) as said:
        assert_found(ecflow.search(scene, labelled(TARGET * scale, quantity="reflectance")))
    assert "one minus" in str(said[-1].message)
    with pytest.raises(EcflowError, match="scene is emissivity, but target 'target' is radiance"):
        ecflow.detect(scene, labelled(TARGET, quantity="radiance"))


@pytest.mark.parametrize("name", ["sandiego1", "muufl_demo", "abu_beach2", "belcher_gf5"])
def test_the_darkest_and_brightest_pixels_of_real_scenes_are_left_alone(data, name):
    warnings.simplefilter("ignore", EcflowWarning)
    scene = ecflow.open_scene(data / "scenes" / f"{name}.mat")
    pixels = scene["cube"].values.reshape(-1, scene.sizes["band"])
    ends = list(pixels[np.argsort(pixels.sum(axis=1))[[0, -1]]])
    np.testing.assert_array_equal(used(scene, ends), ends)


@pytest.mark.parametrize(
    ("scene", "spectra", "factor"),
    [
        ("hysu/Full.hdr", "hysu/DLR_HySU_SVC_ASCII.txt", 1e-4),
        ("cubes/enmap_potsdam_tile.tif", "spectra/usgs_s07_av95.hdr", 1),
        ("cubes/gatorsense_vi_224band.mat", "spectra/berlin_library.hdr", 1e4),
    ],
)
def test_real_libraries_run_on_real_scenes(data, scene, spectra, factor):
    warnings.simplefilter("ignore", EcflowWarning)
    library = ecflow.open_targets(data / spectra)
    darkest = ecflow.open_targets(data / spectra, names=library.median("band").idxmin().item())
    for targets in (library, darkest):
        found, given = (used(data / scene, targets, coverage="each", rescale=on) for on in (True, False))
        np.testing.assert_allclose(found, given * factor)


@pytest.mark.parametrize("declared", [{}, {"quantity": "radiance"}])
@pytest.mark.parametrize(
    "target", [labelled(TARGET), labelled(TARGET * 1e4), labelled(TARGET, quantity="reflectance")]
)
def test_search_refuses_reflectance_on_raw_counts(declared, target):
    with pytest.raises(EcflowError, match="empirical-line"):
        ecflow.search(labelled(np.rint(100 * reflectance() * SUNLIGHT), **declared), target)


@pytest.fixture
def flight(tmp_path):
    cube, regions = reflectance(), np.zeros((50, 40), "u1")
    cube[:2, :2], cube[:2, 4:6], regions[:2, :2], regions[:2, 4:6] = PANELS[0], PANELS[1], 1, 2
    np.save(tmp_path / "regions.npy", regions)
    table_file(tmp_path / "panels.csv", dark=PANELS[0], bright=PANELS[1])
    table_file(tmp_path / "t.csv", reflectance=TARGET)
    return cube, scene_file(tmp_path / "s", cube * SUNLIGHT + 500 / NM, "data units = radiance")


def test_the_empirical_line(flight, tmp_path):
    cube, path = flight
    regions, panels = tmp_path / "regions.npy", tmp_path / "panels.csv"
    np.testing.assert_allclose(ecflow.empirical_line(path, regions, panels)["cube"], cube, 1e-4)
    references = {"reference_regions": regions, "reference_spectra": panels}
    assert_found(ecflow.search(path, tmp_path / "t.csv", transform="empirical-line", **references))
    for transform in ("empirical-line", ["empirical_line", "mnf(components=40)"]):
        result = ecflow.detect(path, labelled(TARGET), detectors="ace", transform=transform, **references)
        ecflow.write(result, tmp_path / "s.zarr", overwrite=True)
        for scene in (None, path):
            assert_found(ecflow.identify(ecflow.open_scores(tmp_path / "s.zarr"), scene=scene))
    for message, spectra in (("order", PANELS[::-1]), ("2 regions and 1 spectra", PANELS[0])):
        with pytest.raises(EcflowError, match=message):
            ecflow.empirical_line(path, regions, labelled(spectra))
    with pytest.raises(EcflowError, match="go together"):
        ecflow.detect(path, labelled(TARGET), transform="empirical-line")


@pytest.mark.slow
def test_from_the_command_line(flight, tmp_path, cli):
    warnings.simplefilter("default", EcflowWarning)
    line = ["--transform", "empirical-line", "--reference-regions", tmp_path / "regions.npy"]
    line += ["--reference-spectra", tmp_path / "panels.csv"]
    assert cli("search", flight[1], "-t", tmp_path / "t.csv", "-o", tmp_path / "a", *line).status == 0
    assert_found(pd.read_parquet(tmp_path / "a/objects.parquet"))

    scenes = [str(scene_file(tmp_path / f"by{scale}", reflectance() * scale)) for scale in (1, 100, 10_000)]
    workflow = {
        "version": 1,
        "scenes": {"path": scenes, "scale": 1},
        "targets": ["t.csv"],
        "cluster": "threads",
    }
    workflow |= {"detect": {"detectors": "ace"}, "output": "b"}
    (tmp_path / "w.yaml").write_text(yaml.safe_dump(workflow))
    assert cli("run", tmp_path / "w.yaml").status == 0
    by_scene = pd.read_parquet(tmp_path / "b/objects.parquet").groupby("scene")
    assert len(by_scene) == 3
    for _, objects in by_scene:
        assert_found(objects)
    assert "multiplied by 10000" in (tmp_path / "b/records/by10000.json").read_text()

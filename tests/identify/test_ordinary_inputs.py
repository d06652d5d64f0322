"""However the spectra and the scene were saved, `search` lists what was planted, or says why it cannot."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning
from workflows.make_archive import ground, mineral

NM = np.linspace(420, 2400, 100).round()
PLANTED = {"clay": (10, 20), "tarp": (40, 7)}
pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def library(nm=NM):
    tarp = 0.1 + 0.5 * np.exp(-(((nm - 480) / 70) ** 2)) + 0.3 * np.exp(-(((nm - 1100) / 170) ** 2))
    return pd.DataFrame({"clay": mineral(nm), "tarp": tarp + nm / 1e5}, pd.Index(nm, name="wavelength"))


def scene():
    cube = ground(48, 40, NM, 1)
    for name, pixel in PLANTED.items():
        cube[pixel] += 0.4 * (library()[name].to_numpy() - cube[pixel])
    return xr.DataArray(cube, {"wavelength": ("band", NM)}, ("y", "x", "band"))


def assert_planted(objects):
    assert {row.target: (row.row, row.col) for row in objects.itertuples()} == PLANTED
    assert objects["fraction"].tolist() == pytest.approx([0.4, 0.4], abs=0.05)


@pytest.mark.parametrize("layout", ["one after the other", "by wavelength", "unnamed column"])
def test_a_long_table_whose_spectra_have_their_own_wavelengths(tmp_path, layout):
    grids = {"clay": np.arange(350.0, 2501), "tarp": np.arange(400.5, 2500, 10)}
    parts = [library(nm)[name].rename("value").reset_index().assign(name=name) for name, nm in grids.items()]
    table = pd.concat(parts).sort_values("wavelength" if layout == "by wavelength" else "name", kind="stable")
    table.rename(columns={"name": "what"} if layout == "unnamed column" else {}).to_csv(
        tmp_path / "long.csv", index=False
    )
    assert_planted(ecflow.search(scene(), tmp_path / "long.csv"))


@pytest.mark.parametrize("offset", [0, 3])
def test_a_long_table_whose_names_are_merged_cells(tmp_path, offset):
    grids = {"clay": np.arange(400.0, 2500, 10), "tarp": np.arange(400.0, 2500, 10) + offset}
    table = pd.concat({name: library(nm)[name].rename("value") for name, nm in grids.items()}, names=["name"])
    table.to_excel(tmp_path / "long.xlsx", merge_cells=True)
    assert_planted(ecflow.search(scene(), tmp_path / "long.xlsx"))


@pytest.mark.parametrize("columns", [["sample", "wavelength", "value"], ["wavelength", "value", "sample id"]])
@pytest.mark.parametrize("offset", [0, 3])
def test_a_long_table_whose_names_are_numbers(tmp_path, columns, offset):
    nm = np.arange(400.0, 2500, 10)
    table = pd.DataFrame({"wavelength": np.r_[nm, nm + offset], "value": np.repeat([0.2, 0.5], nm.size)})
    table["sample"] = table["sample id"] = np.repeat([101, 102], nm.size)
    table.sort_values("wavelength")[columns].to_csv(tmp_path / "long.csv", index=False)
    found = ecflow.open_targets(tmp_path / "long.csv").sel(target=["101", "102"])
    assert found.min("band").values.tolist() == found.max("band").values.tolist() == pytest.approx([0.2, 0.5])


def test_a_flat_spectrum_that_is_headed_sample_stays_a_spectrum(tmp_path):
    table = pd.DataFrame({"wavelength": NM, "roof": 30 + np.sin(NM), "sample": 5 + np.arange(NM.size) % 2})
    table.to_csv(tmp_path / "two.csv", index=False)
    assert ecflow.open_targets(tmp_path / "two.csv", scale=0.01)["target"].values.tolist() == [
        "roof",
        "sample",
    ]


def test_a_column_that_names_overlapping_detectors_splits_nothing(tmp_path):
    nm = np.r_[np.arange(400.0, 1060, 10), np.arange(855.0, 2500, 10)]
    table = library(nm)[["clay"]].assign(label=["VNIR"] * 66 + ["SWIR"] * 165)
    table.to_csv(tmp_path / "one.csv")
    assert ecflow.open_targets(tmp_path / "one.csv")["target"].values.tolist() == ["clay"]


@pytest.mark.parametrize("heading", ["Band_{1:.0f}", "Band {0} ({1:.0f} nm)"])
def test_wavelengths_in_the_names_of_bands(tmp_path, heading):
    nm = np.linspace(350, 2500, NM.size).round()
    library(nm).set_axis([heading.format(*band) for band in enumerate(nm, 1)]).T.to_csv(tmp_path / "rows.csv")
    assert_planted(ecflow.search(scene(), tmp_path / "rows.csv"))


def test_materials_above_pairs_of_columns(tmp_path):
    rows = [f"{nm},{100 * clay},{nm},{100 * tarp}," for nm, clay, tarp in library().itertuples()]
    (tmp_path / "pairs.csv").write_text("\n".join(["clay,,tarp,,", "Wavelength (nm),%R," * 2, *rows]))
    assert_planted(ecflow.search(scene(), tmp_path / "pairs.csv"))


def test_materials_above_their_mean_and_deviation(tmp_path):
    parts = {name: pd.DataFrame({"mean": own, "std": own / 30}) for name, own in library().items()}
    pd.concat(parts, axis=1).to_csv(tmp_path / "summary.csv")
    found = ecflow.open_targets(tmp_path / "summary.csv")
    assert found["target"].values.tolist() == ["clay mean", "tarp mean"]
    np.testing.assert_allclose(found, library().T)


def test_absorbance_is_refused(tmp_path):
    (-np.log10(library()["clay"])).rename("Absorbance").to_csv(tmp_path / "lab.csv")
    with pytest.raises(EcflowError, match="are absorbance"):
        ecflow.search(scene(), tmp_path / "lab.csv")


@pytest.mark.parametrize("extra", [{"Unnamed: 0": range(NM.size)}, {"fwhm": 20.0}, {"clay std": 0.01}])
def test_a_data_frame_loses_the_columns_that_its_file_would(extra):
    assert_planted(ecflow.search(scene(), library().reset_index().assign(**extra)))


def test_names_along_any_dimension():
    assert_planted(ecflow.search(scene(), xr.DataArray(library().rename_axis(columns="material"))))


@pytest.mark.parametrize("marker", [0, -1, 9999, 65535])
def test_a_value_that_fills_the_water_bands_is_a_gap(marker):
    marked, blank = library(), library()
    is_gap = ((NM > 1340) & (NM < 1450)) | ((NM > 1790) & (NM < 1960)) | (NM > 2370)
    marked[is_gap], blank[is_gap] = marker, np.nan
    found = ecflow.search(scene(), marked)
    assert_planted(found)
    pd.testing.assert_frame_equal(found, ecflow.search(scene(), blank))


def test_radiance_that_fades_to_zero_and_a_drawn_step_keep_their_values():
    faded = (3000 * np.minimum(np.abs(NM - 1880) / 400, 1) ** 6 * np.exp(-NM / 2000)).round()
    assert (faded == 0).sum() > 6
    for values in (faded, np.where(NM > 1300, 0.0, 1.0)):
        spectrum = xr.DataArray(values, {"wavelength": ("band", NM)}, "band")
        np.testing.assert_array_equal(ecflow.resample(spectrum, scene()).squeeze(), values)


def test_one_spectrum_in_percent_does_not_rescale_the_others():
    with pytest.raises(EcflowError, match="those of target 'white' do not"):
        ecflow.search(scene(), library().assign(white=60 + NM / 1e3))


@pytest.mark.parametrize("stored", [lambda cube: cube / 1e4, lambda cube: (cube * 255).round().astype("u1")])
def test_a_scene_on_no_known_scale_is_refused(stored):
    with pytest.raises(EcflowError, match="not on the scale"):
        ecflow.search(stored(scene()), library())


def test_a_scale_that_the_file_states_too_is_applied_once(tmp_path):
    (scene().values * 100).astype("<f4").tofile(tmp_path / "s.img")
    header = "ENVI\nsamples = 40\nlines = 48\nbands = 100\ndata type = 4\ninterleave = bip\nbyte order = 0\n"
    (tmp_path / "s.hdr").write_text(header)
    ecflow.open_scene(tmp_path / "s.hdr", scale=0.01)
    (tmp_path / "s.hdr").write_text(header + "reflectance scale factor = 100\n")
    np.testing.assert_allclose(ecflow.open_scene(tmp_path / "s.hdr", scale=0.01)["cube"], scene(), 1e-6)
    (100 * library()).add_suffix(" (%)").to_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(ecflow.open_targets(tmp_path / "t.csv", scale=0.01), library().T)


def test_pixels_that_one_band_costs_are_counted():
    holed = scene()
    holed[:2, :, 50] = np.nan
    with pytest.warns(EcflowWarning, match="80 of 1920 pixels lack a value"):
        assert_planted(ecflow.search(holed, library()))


def test_a_coordinate_with_the_name_of_a_map_is_left_behind():
    assert_planted(
        ecflow.identify(ecflow.detect(own := scene().assign_coords(score=3), library()), scene=own)
    )


def test_where_on_a_whole_result_is_refused_with_a_remedy_that_works(tmp_path):
    result = ecflow.detect(scene(), library()).compute()
    keep = result["x"] > 10
    with pytest.raises(EcflowError, match="mask its scores alone"):
        ecflow.identify(result.where(keep), scene=scene())
    with pytest.raises(EcflowError, match="mask its scores alone"):
        ecflow.write_report(result.where(keep), tmp_path / "page.html")
    masked = result.assign(score=result["score"].where(keep))
    assert ecflow.identify(masked, scene=scene())["target"].tolist() == ["clay"]


@pytest.mark.parametrize("marker", [0, -1, -9999, 9999, 65535, -1.23e34])
@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_fill_value_anywhere_is_a_gap(marker, scale):
    marked, blank = library() * scale, library() * scale
    marked.iloc[[3, 30, 98, 99], 0], blank.iloc[[3, 30, 98, 99], 0] = marker, np.nan
    pd.testing.assert_frame_equal(*(ecflow.search(scene() * scale, one) for one in (marked, blank)))


def test_wavelengths_that_a_scene_cannot_use():
    with pytest.warns(EcflowWarning, match="match by position"):
        assert_planted(ecflow.search(scene().values, library()))
    assert_planted(ecflow.search(scene().values, library()[::-1], wavelengths=NM))
    for cube, spectra in ((scene().values, library()[::-1]), (scene().values[..., ::10], library()[::10])):
        with pytest.raises(EcflowError, match=r"match by position.*--wavelengths"):
            ecflow.search(cube, spectra)


def test_uneven_bands_need_their_widths_unless_the_spectra_are_smooth():
    few, fine = scene()[..., [1, 3, 7, 12, 22, 59, 89]], np.arange(350.0, 2500, 2)
    with pytest.raises(EcflowError, match="--fwhm"):
        ecflow.search(few, library(fine))
    assert_planted(ecflow.search(few.assign_coords(fwhm=("band", [10] * 7)), library(fine)))
    np.testing.assert_allclose(
        ecflow.resample(pd.Series(fine / 5000, fine), few)[0], few["wavelength"] / 5000
    )


def test_a_mask_of_what_to_keep_is_questioned():
    keep = np.ones((48, 40), bool)
    keep[:6] = False
    assert_planted(ecflow.search(scene(), library(), mask=~keep))
    with pytest.warns(EcflowWarning, match="leaves out 88% of the scene"):
        ecflow.search(scene()[..., ::3], library(), mask=keep)

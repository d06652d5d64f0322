"""Headings are believed only where the values agree, and other formats are never read as tables."""

import json

import numpy as np
import openpyxl
import pytest

from ecflow import EcflowError, open_targets

NM = np.arange(400, 2401, 100)
WAVY, RISING = np.round(0.3 + 0.1 * np.sin(NM / 200), 4), np.linspace(0.3, 0.9, NM.size).round(4)


@pytest.fixture
def table(tmp_path):
    def read(heading, *columns, name="t.csv", separator=",", **options):
        rows = (separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
        (tmp_path / name).write_text(heading + "\n" + "".join(rows))
        return open_targets(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "name",
    [
        "Wavellite",
        "WL-1",
        "WV coal",
        "Centre",
        "Wavelength standard",
        "Bandpass filter",
        "Sigma",
        "Spectralon std",
    ],
)
@pytest.mark.parametrize("axis", [NM, NM / 1000])
def test_a_material_may_have_any_name(table, name, axis):
    values = WAVY * 2 if name == "Wavelength standard" else RISING
    found = table(f"Wavelength,Alunite,{name},Calcite", axis, WAVY, values, WAVY / 3)
    assert found["target"].values.tolist() == ["Alunite", name, "Calcite"]
    np.testing.assert_allclose(found, [WAVY, values, WAVY / 3])
    np.testing.assert_allclose(found["wavelength"], NM)


def test_a_sample_does_not_outrank_wavelengths_without_a_heading(table):
    found = table(",WL-1,Calcite", NM, RISING, WAVY)
    np.testing.assert_allclose([found["wavelength"], *found], [NM, RISING, WAVY])


@pytest.mark.parametrize(
    "heading",
    ["Standard Deviation", "Std. Dev.", "StdDev", "sigma", "R_sd", "sd_R", "SE", "1σ", "Error (%)", "±"],
)
def test_a_spread_is_no_target(table, heading):
    found = table(f"Wavelength,Reflectance,{heading}", NM, WAVY, WAVY / 100)
    np.testing.assert_allclose(found, [WAVY])
    assert f"The column {heading!r} is not a spectrum." in found.attrs["notes"]


@pytest.mark.parametrize(
    "heading",
    [
        "Frequency (cm-1),R",
        "WN,W/cm2 sr cm-1",
        "Wave no.,R",
        "Wellenzahl,R",
        "X units: cm-1",
        "k [1/cm],R",
        "# XUNITS=1/CM\na\nb\nc\nx,y",
    ],
)
def test_wavenumbers_under_any_heading(table, heading):
    np.testing.assert_allclose(table(heading, NM, WAVY)["wavelength"], 1e7 / NM)


def test_units_that_are_not_the_axiss(table):
    np.testing.assert_allclose(table("Resolution 4 cm-1", NM, WAVY)["wavelength"], NM)
    with pytest.raises(EcflowError, match="THz"):
        table("Frequency (THz),R", NM, WAVY)
    for heading in ("Freq,R", "x,W/cm2 sr cm-1"):
        with pytest.raises(EcflowError, match="wavelengths or wavenumbers"):
            table(heading, NM, WAVY)


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize(
    "heading",
    ["#Wavelength in nm, Mean Reflectance, Standard Deviation: N = 12, UT: ,10.5", "# wl; refl; sd"],
)
def test_headings_that_are_not_separated_as_the_numbers_are(table, heading, separator):
    found = table(heading, NM, WAVY, WAVY / 50, name="lawn.txt", separator=separator)
    np.testing.assert_allclose(found.sel(target=["lawn"]), [WAVY])
    assert len(found) == 1


def test_envis_regions_and_other_rows_under_band_numbers(table):
    pixels, bands = np.array([WAVY, WAVY * 3, RISING]), [f"B{n + 1}" for n in range(NM.size)]
    remarks = "; ENVI Output of ROIs\n; ROI name: clay\n; ROI npts: 2\n; ROI name: red roof\n; ROI npts: 1\n"
    columns = [1, 2, 1], [5, 6, 7], [9, 9, 9], *pixels.T
    found = table(remarks + ";  ID  X  Y  " + "  ".join(bands), *columns, separator="  ")
    np.testing.assert_allclose(found.sel(target=["clay", "red roof"]), [WAVY * 2, RISING])
    np.testing.assert_allclose(table(",".join(["ID", "X", "Y", *bands]), *columns), pixels)


def test_usgs_channel_numbers_are_no_target(table):
    found = table("nm,Data value = channel number (21 ch),Clay", NM, np.arange(1, 22), WAVY)
    assert found["target"].values.tolist() == ["Clay"]


def test_names_among_rows_of_metadata(table):
    heading = "File Name,pine_a,pine_b\nInvestigator,A,A\nAltitude,170.0,171.0\nNumber of internal Scans,0,1"
    assert table(heading, NM, WAVY, RISING)["target"].values.tolist() == ["pine_a", "pine_b"]


@pytest.mark.parametrize("first", ["  21", "21 2"])
def test_a_count_above_the_rows(table, first):
    found = table(first, NM, WAVY, name="t.tab", separator="  ")
    np.testing.assert_allclose([found["wavelength"], *found], [NM, WAVY])
    assert any("line 1" in note for note in found.attrs["notes"])


def test_the_first_row_is_never_lost(table, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Wavelength (nm)", "a"], ["４００", WAVY[0]], *np.c_[NM, WAVY][1:].tolist()]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_allclose(open_targets(tmp_path / "t.xlsx")["wavelength"], NM)
    for typed in ("~400", "4OO", "ca.400"):
        with pytest.raises(EcflowError, match="line 2, column 1"):
            table("Wavelength,a", [typed, *NM[1:]], WAVY)


def test_avantes_text(table):
    heading = (
        "U1- \nspectrometer name: U1"
        + "\0" * 40
        + "\nWave ;Dark ;Ref ;Reflectance\n[nm] ;[counts] ;[counts] ;[%]"
    )
    found = table(heading, NM, WAVY * 900, RISING * 9000, WAVY * 100, name="t.ttt", separator=";")
    np.testing.assert_allclose(found, [WAVY])


def test_jcamp(tmp_path):
    path, values = tmp_path / "gas.jdx", np.arange(10, 30)
    head = "##TITLE=Some gas\n##JCAMP-DX=4.24\n##XUNITS=1/CM\n##YUNITS=TRANSMITTANCE\n##YFACTOR=0.01\n"
    head += "##FIRSTX=500\n##LASTX=538\n##NPOINTS=20\n##XYDATA=(X++(Y..Y))\n"
    lines = [f"{500 + 2 * at} " + " ".join(map(str, values[at : at + 5])) for at in range(0, 20, 5)]
    path.write_text(head + "\n".join(lines) + "\n##END=\n")
    found = open_targets(path)
    assert found.attrs["quantity"] == "transmittance"
    np.testing.assert_allclose([found["wavelength"], *found], [1e7 / np.arange(500, 540, 2), values / 100])
    for body in ("500A0JJJ", lines[0]):
        path.write_text(head + body + "\n##END=\n")
        with pytest.raises(EcflowError, match="JCAMP"):
            open_targets(path)


def test_json_and_xml(tmp_path):
    profile = {"x": [0.5, 0.6, 0.7], "y": [0.1, 0.2, 0.3], "xUnit": "μm", "bbl": [1, 0, 1]}
    features = [{"properties": {"name": "roof", "profiles": profile}}]
    (tmp_path / "a.geojson").write_text(json.dumps({"features": features}, indent=1))
    found = open_targets(tmp_path / "a.geojson").sel(target="roof")
    np.testing.assert_allclose([found["wavelength"], found], [[500, 600, 700], [0.1, np.nan, 0.3]])
    for kind, text in (
        ("JSON", json.dumps(profile, indent=1)),
        ("XML", "<?xml version='1.0'?>\n<a>\n1 2\n3 4\n</a>"),
    ):
        (tmp_path / "b.txt").write_text(text)
        with pytest.raises(EcflowError, match=kind):
            open_targets(tmp_path / "b.txt")


def test_a_folder_names_what_it_leaves_out(table, tmp_path):
    table("Wavelength,soil", NM, WAVY, name="soil.txt")
    (tmp_path / "Manifest.txt").write_text("Files in this order\nsoil.txt 512 1\nsoil.txt 640 2\n")
    (tmp_path / "notes.txt").write_text("Measured by the lake\n")
    found = open_targets(tmp_path)
    assert len(found) == 1 and "'Manifest.txt', 'notes.txt'" in found.attrs["notes"][0].replace(" and", ",")


def test_usgs_error_bars_are_no_targets(data):
    path = data / "spectra/usgs_s07_av95.sli"
    names = open_targets(path)["target"].values
    assert len(names) == 3139 - 682 and not any(
        n.startswith(("error", "Wavelengths", "Resol")) for n in names
    )
    assert len(open_targets(path, names="error bars to preceding")) == 1

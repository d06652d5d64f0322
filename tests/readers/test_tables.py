"""Tables of spectra, saved in the ways that people save them."""

import numpy as np
import openpyxl
import pytest

from ecflow import EcflowError, EcflowWarning, open_targets
from ecflow.readers.file import decode
from ecflow.readers.tables import read_winds

WAVELENGTHS = [400, 650.5, 1000, 1500, 2250]
VALUES = [[0.125, 0.25, 0.3, 0.45, 0.5], [0.9, 0.825, 0.1, 0.6, 0.05]]
NAMES = ["red felt", "béton 2"]
ROWS = [["wavelength", *NAMES], *map(list, zip(WAVELENGTHS, *VALUES, strict=True))]

pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def text(rows=ROWS, separator=",", number=str, word=str, end="\n"):
    cells = [[word(cell) if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    return "".join(separator.join(row) + end for row in cells)


def comma(number):
    return str(number).replace(".", ",")


def turned(rows):
    return [list(row) for row in zip(*rows, strict=True)]


@pytest.fixture
def read(tmp_path):
    def save_and_open(content, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_targets(tmp_path / "table.csv", **options)

    return save_and_open


def assert_is_the_table(spectra):
    assert list(spectra["target"].values) == NAMES and spectra.dims == ("target", "band")
    np.testing.assert_allclose(spectra["wavelength"], WAVELENGTHS)
    np.testing.assert_allclose(spectra, VALUES)


SAVINGS = {
    "plain": text,
    "tabs": lambda rows: text(rows, "\t"),
    "pipes": lambda rows: text(rows, " | "),
    "spaces": lambda rows: text(rows, "   "),
    "quoted words and spaces": lambda rows: text(rows, " ", word='"{}"'.format),
    "padded": lambda rows: text(rows, " , "),
    "semicolons and decimal commas": lambda rows: text(rows, ";", comma),
    "tabs and decimal commas": lambda rows: text(rows, "\t", comma),
    "spaces and decimal commas": lambda rows: text(rows, "  ", comma),
    "quoted decimal commas": lambda rows: text(rows, ",", lambda n: f'"{comma(n)}"'),
    "thousands": lambda rows: text(rows, ",", '"{:,}"'.format),
    "European thousands": lambda rows: text(rows, ";", lambda n: f"{n:,}".translate({44: 46, 46: 44})),
    "exponents": lambda rows: text(rows, number="{:.6E}".format),
    "CRLF": lambda rows: text(rows, end="\r\n"),
    "CR": lambda rows: text(rows, end="\r"),
    "empty rows": lambda rows: "\n" + text(rows, end="\n,,\n\n"),
    "empty columns": lambda rows: text([["", row[0], "", *row[1:], ""] for row in rows]),
    "titles": lambda rows: 'sep=,\nField day 3, "north site\nSamples,2\n\n' + text(rows),
    "comments": lambda rows: "# made in 2024\n# " + text(rows) + "# 2400,0.1,0.2\n",
    "footer": lambda rows: text(rows) + "\nExported by SpecLab 2.1\n",
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: text(rows, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-le"),
    "Windows-1252": lambda rows: text(rows).encode("cp1252"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("rows", [ROWS, turned(ROWS)], ids=["columns", "rows"])
def test_every_way_of_saving_gives_the_same_spectra(read, saving, rows):
    assert_is_the_table(read(SAVINGS[saving](rows)))


BODY = ROWS[1:]
LAYOUTS = {
    "an index from pandas": [["", *ROWS[0]], *([n, *row] for n, row in enumerate(BODY))],
    "row names from R": [ROWS[0], *([n, *row] for n, row in enumerate(BODY, 1))],
    "band numbers and deviations": [
        ["Band", *ROWS[0], "std"],
        *([n + 7, *row, 0.01] for n, row in enumerate(BODY)),
    ],
    "wavelengths last": [[*row[1:], row[0]] for row in ROWS],
    "a column of remarks": [[*row, "ok"] for row in ROWS],
    "pairs of columns": [[row[0], row[1], row[0], row[2]] for row in ROWS],
    "a row of units": [ROWS[0], ["µm", "%", "%"], *([w / 1000, a * 100, b * 100] for w, a, b in BODY)],
    "a row of remarks": [ROWS[0], ["-", "kg", "s"], *BODY],
    "units in the cells": [ROWS[0], *([f"{w} nm", a, b] for w, a, b in BODY)],
    "percent signs": [ROWS[0], *([w, f"{a * 100}%", f"{b * 100} %"] for w, a, b in BODY)],
    "wavenumbers": [["Wavenumber (cm-1)", *NAMES], *([1e7 / w, a, b] for w, a, b in BODY)],
    "ångström": [["Lambda/Å", *NAMES], *([w * 10, a, b] for w, a, b in BODY)],
    "a unit in the last heading": [[*NAMES, "Position (nm)"], *([a, b, w] for w, a, b in BODY)],
    "two units": [["X (nm)", "X (um)", *NAMES], *([w, w / 1000, a, b] for w, a, b in BODY)],
    "an unknown heading": [["x", *NAMES], *BODY],
    "rows under R's headings": [["name", *(f"X{w}" for w in WAVELENGTHS)], *turned(ROWS)[1:]],
    "rows with metadata": [
        ["site", "depth", "name", *WAVELENGTHS],
        *(["A", 3.5, *r] for r in turned(ROWS)[1:]),
    ],
    "stacked": [
        ["id", "wavelength", "value"],
        *([NAMES[n], row[0], row[n + 1]] for n in (0, 1) for row in BODY),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_spectra(read, layout):
    assert_is_the_table(read(text(LAYOUTS[layout])))


@pytest.mark.parametrize(
    "content",
    ["0.5\n0.25\n0.75\n", "0.5,0.25,0.75", "value\n0,5\n0,25\n0,75\n", "band,value\n1,.5\n2,.25\n3,.75"],
)
def test_values_without_wavelengths(read, content):
    spectra = read(content)
    assert spectra.values.tolist() == [[0.5, 0.25, 0.75]] and "wavelength" not in spectra.coords
    assert spectra["target"].item() == "table"


def test_whole_numbers_and_wavelengths_out_of_order(read):
    assert read("400,1200\n500,130\n600,1400\n").values.tolist() == [[1200, 130, 1400]]
    wavelengths = [890, 950, 990, 910, 960, 1010]
    assert list(read(text([[w, 0.5] for w in wavelengths]))["wavelength"]) == wavelengths


def test_a_rising_spectrum_that_could_be_micrometres_needs_a_layout(read):
    content = "soil,grass\n0.4,0.1\n0.5,0.3\n0.6,0.2\n"
    with pytest.raises(EcflowError, match="columns or value-columns"):
        read(content)
    assert read(content, layout="columns")["wavelength"].values.tolist() == [400, 500, 600]
    assert read(content, layout="value-columns").values.tolist() == [[0.4, 0.5, 0.6], [0.1, 0.3, 0.2]]


def test_numbers_along_both_edges_need_a_layout(read):
    values = np.random.default_rng(0).random((8, 7)).round(3)
    content = text(
        [["", *range(400, 1100, 100)], *([1001 + n, *row] for n, row in enumerate(values.tolist()))]
    )
    with pytest.raises(EcflowError, match="columns or rows"):
        read(content)
    np.testing.assert_array_equal(read(content, layout="rows"), values)
    np.testing.assert_array_equal(read(content, layout="columns"), values.T)
    np.testing.assert_array_equal(read(text(values.tolist()), layout="value-rows"), values)


def test_several_columns_of_wavelengths(read):
    same = [
        ["nm", "Wavenumber", "Wavelength (um)", *NAMES],
        *([w, 1e7 / w, w / 1e3, a, b] for w, a, b in BODY),
    ]
    assert_is_the_table(read(text(same)))
    own = read(text([[w, a, w + 5, b] for w, a, b in BODY]))
    np.testing.assert_allclose(own[1].sel(band=np.isin(own["wavelength"], np.add(WAVELENGTHS, 5))), VALUES[1])
    assert len(own) == 2
    for order in ([0, 2, 1, 3], [1, 0, 3, 2]):
        rows = [["wavelength a", "a", "wavelength b", "b"], *([w, a, w + 5, b] for w, a, b in BODY)]
        with pytest.raises(EcflowError, match="other wavelengths"):
            read(text([[row[column] for column in order] for row in rows]))


LONG = [["name", "nm", "value"], *([NAMES[n], row[0] + n, row[n + 1]] for n in (0, 1) for row in BODY)]


@pytest.mark.parametrize("total", [["Total", 11606, 4.1], ["Grand total", "", 4.1], ["", 11606, 4.1]])
def test_totals_are_no_spectrum(read, total):
    assert read(text([*LONG, total])).equals(read(text(LONG)))
    assert_is_the_table(read(text([*turned(ROWS), [total[0] or "Sum", 1, 1, 1, 1, 1]])))


def test_another_spelling_in_a_long_table(read):
    def spelt(name, *lines):
        return text([[name, *row[1:]] if line in lines else row for line, row in enumerate(LONG)])

    assert read(spelt("Red_Felt", 3)).equals(read(text(LONG)))
    for content in (spelt("red flet", 3), spelt("red flet", 3, 4), spelt("Mean", 10)):
        with pytest.raises(EcflowError, match="Correct its spelling"):
            read(content)


def test_labels_that_may_be_names_need_a_layout(read):
    content = text(
        [["what", "nm", "value"], *([name, w, a] for name, (w, a, _) in zip("aabbb", BODY, strict=True))]
    )
    with pytest.raises(EcflowError, match="as columns, or as long"):
        read(content)
    assert (len(read(content, layout="long")), len(read(content, layout="columns"))) == (2, 1)


def test_a_faint_second_column_without_headings_is_questioned(read):
    with pytest.warns(EcflowWarning, match="a spread"):
        read(text([[w, a, a / 20] for w, a, _ in BODY]))


def test_a_table_past_the_limit_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.setattr("ecflow.readers.cells.MAX_CELLS", 400)
    monkeypatch.setattr("ecflow.readers.cells.grid_of", None)
    with pytest.raises(EcflowError, match="limit of 400 cells"):
        read(text([[400 + n, *[0.5] * 20] for n in range(20)]))


def test_missing_values_keep_their_place(read):
    spectra = read("nm,a,b\n400,0.1,NA\n500,,0.2\n600,-1.23e34,0.3\n700,0.4,0.4\n800,0.5,-9999\n900,0.6\n")
    np.testing.assert_array_equal(np.isnan(spectra), [[0, 1, 1, 0, 0, 0], [1, 0, 0, 0, 1, 1]])
    np.testing.assert_array_equal(read("0.1\nnan\n0.3\n"), [[0.1, np.nan, 0.3]])


def test_scales_and_quantities(read):
    spectra = read("nm,Reflectance (%),radiance,leaf 50% dry\n400,10,10,10\n500,20,20,20\n")
    assert spectra.values[:, 0].tolist() == [0.1, 10, 10]
    assert list(spectra["quantity"].values) == ["reflectance", "radiance", ""]
    assert read("nm,reflectance\n400,1000\n500,2000\n").values.tolist() == [[1000, 2000]]
    with pytest.warns(EcflowWarning, match="percent was assumed"):
        assert read("nm,reflectance\n400,10\n500,20\n").values.tolist() == [[0.1, 0.2]]
    with pytest.warns(EcflowWarning, match="fractions already"):
        assert read("nm,reflectance (%)\n400,0.1\n500,0.2\n").values.tolist() == [[0.1, 0.2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("400,0,125\n500,0,25\n600,0,3\n", "both the separator and the decimal mark"),
        ("nm,a\n400,12,5\n500,3,05\n600,4,3\n", "both the separator and the decimal mark"),
        ("nm,a\n400,12,5\n500,3,15\n600,4,3\n", "both the separator and the decimal mark"),
        ("nm;a\n400;1,250\n500;2,500\n", "'1,250' is ambiguous"),
        ("nm,a\n400,0.1\n500,O.2\n600,0.3\n", "'O.2' at line 3, column 2"),
        ("nm,a\n400,0.1\n5OO,0.2\n600,0.3\n700,0.3\n", "'5OO' at line 3, column 1"),
        ("nm,a\n4OO,0.1\n500,0.2\n600,0.3\n700,0.3\n", "'4OO' at line 2, column 1"),
        ("nm,a\n400,0.1\n500,0.2\n600,0.3\n7OO,0.3\n", "'7OO' at line 5, column 1"),
        ("nm,a\n400,0.1\n,0.2\n600,0.3\n", "line 3, column 1 has no wavelength"),
        ("nm,a\n400,0.1\n500,0,2\n600,0.3\n700,0.3\n800,0.1\n", "line 3, column 3"),
        ("nm,a\n400,0.1\n500,0.2\n400,0.3\n500,0.3\n", "repeats its wavelengths"),
        ("nm,a\nn/a,0.1\n500,0.2\n600,0.3\n", "line 2, column 1 has no wavelength"),
        ("name,,500,600,700\na,0.1,0.2,0.3,0.4\n", "line 1, column 2 has no wavelength"),
        ("nm;a\n800;5\n900;6\n1.000;7\n", "'1.000' at line 4, column 1 is ambiguous"),
        ("wavelength\n400\n500\n", "no values"),
        ("nm,a\n400,nan\n500,nan\n", "no values"),
        ("just,words\n", "no numbers"),
        ("", "empty"),
        ("<!DOCTYPE html><p>Sign in 1 2 3", "web page"),
        (b"\xd0\xcf\x11\xe0\0\0", "Save it as .xlsx"),
        (b"as7\0\0\0\0", "binary ASD"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(EcflowError, match=message):
        read(content)


@pytest.mark.parametrize("rows", [ROWS, turned(ROWS), [[line] for line in text().splitlines()]])
def test_workbooks(tmp_path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the campaign"])
    sheet = book.create_sheet("spectra")
    for row in [["Field day"], [], *rows]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_is_the_table(open_targets(tmp_path / "a.xlsx"))
    assert_is_the_table(open_targets(tmp_path / "a.xlsx", variable="spectra"))
    with pytest.raises(EcflowError, match="Did you mean 'spectra'"):
        open_targets(tmp_path / "a.xlsx", variable="spectre")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("names", ["Ø", "ÉTÉ,–", "Grün,“roof”,Ångström", "½,é,m²"])
def test_text_is_decoded_however_it_was_saved(names, encoding):
    for rows in (1, 200):
        text = f"nm,{names}\r\n" + "400,0.5\r\n" * rows
        assert decode(text.encode(encoding)) == text


def test_winds_may_have_a_title_and_comments(tmp_path):
    (tmp_path / "w.csv").write_text("Winds of May\n\nScene;Wind speed;\n# from ERA5\na;3,5;\n")
    assert read_winds(str(tmp_path / "w.csv")) == {"a": {"wind_speed": 3.5}}


@pytest.mark.parametrize(
    "content",
    [
        "Winds for March,,\n,,\nscene,wind_speed,wind_direction\na,5,270",
        "scene,wind_speed,wind_direction\n,m/s,deg\na,5,270",
        "scene,wind_speed,wind_direction\n-,[km/h],°\na,18,270",
        "Scene\tWind speed (knots)\tWind direction (°)\na\t9,71922\t270",
    ],
)
def test_winds_in_any_stated_unit(tmp_path, content):
    (tmp_path / "w.csv").write_text(content)
    assert read_winds(str(tmp_path / "w.csv")) == {
        "a": pytest.approx({"wind_speed": 5, "wind_direction": 270})
    }
    (tmp_path / "w.csv").write_text("scene,wind_speed (Beaufort)\na,3")
    with pytest.raises(EcflowError, match="Beaufort"):
        read_winds(str(tmp_path / "w.csv"))

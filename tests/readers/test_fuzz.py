"""Damaged files give a value or an EcflowError: no other exception, no hang, no huge allocation.

ECFLOW_FUZZ_ROUNDS sets how many mutations of each file are tried.
"""

import os
import random
import re
import tracemalloc

import numpy as np
import openpyxl
import pytest
import scipy.io
import xarray as xr

from ecflow import EcflowError, open_scene, open_targets
from ecflow.model import geo
from ecflow.model.bands import Bands
from ecflow.model.targets import Library, Solids
from tests.readers import products

ROUNDS = int(os.environ.get("ECFLOW_FUZZ_ROUNDS", 15))
TOKENS = b'{ } = , ; " # % \n \r \t \0 \xff - . 0 -1 1e999 1e-320 nan inf 99999999999 4294967295'.split(b" ")
NUMBERS = "\n".join(f"{400 + 100 * row}\t0.{row + 1}" for row in range(8))
TEXTS = {
    "columns": "title\nwavelength (nm);a;b %\n" + NUMBERS.replace("\t", ";1,5;").replace(".", ","),
    "rows": "name,site,400,500,600,700\na,x,0.1,0.2,0.3,0.4\nb,y,0.2,0.3,0.4,0.5\n",
    "bare": "0.1\n0.2\n0.3\n0.4\n",
    "ecostress": "Name: a\nX Units: nanometers\nY Units: Reflectance (percent)\nNumber of X Values: 8\n"
    + NUMBERS,
    "plot": "ENVI ASCII Plot File\nColumn 1: Wavelength\nColumn 2: a~~2\n" + NUMBERS,
    "svc": "/*** Spectra Vista SIG Data ***/\ndata=\n" + NUMBERS.replace("\t", " 1 2 "),
    "sed": "Instrument: a\nChannels: 8\nData:\nWvl\tReflect. %\n" + NUMBERS,
    "splib": " splib07a Record=1: Brick AREF\n0.1\n0.2\n0.3\n",
}
HEADER = """wavelength = {400, 500, 600, 700}\nfwhm = {9, 9, 9, 9}\nbbl = {1, 1, 0, 1}\ndata ignore value = -9999
data gain values = {1, 2, 3, 4}\nreflectance scale factor = 100\nacquisition time = 2020-01-02T03:04:05
map info = {UTM, 1, 1, 500000, 4100000, 2, 2, 11, North, WGS-84, rotation=30}"""

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def mutations(content, seed):
    rng = random.Random(seed)
    for _ in range(ROUNDS):
        data = bytearray(content)
        for _ in range(rng.randint(1, 3)):
            at, kind = rng.randrange(len(data) + 1), rng.randrange(6)
            if kind == 0:
                del data[at : at + rng.choice([1, 8, 10**6])]
            elif kind == 1:
                data[at:at] = rng.choice(TOKENS) * rng.choice([1, 1, 3000])
            elif kind == 2:
                data[at:at] = data[rng.randrange(at + 1) : at]
            elif kind == 3 and (numbers := list(re.finditer(rb"[\d.]+", bytes(data)))):
                data[slice(*rng.choice(numbers).span())] = rng.choice(TOKENS)
            else:
                data[at : at + 1] = bytes([rng.choice([0, 1, 127, 255, rng.randrange(256)])])
        yield bytes(data)


def use_scene(path):
    scene = open_scene(path)
    scene["cube"].data[:9, :9].compute(scheduler="synchronous")
    geo.affine_of(scene)


def use_spectra(path):
    spectra = open_targets(path, wavelengths=[400, 500, 600] if path.name == "splib" else None)
    Solids.match(Library.of(spectra).parts, Bands(4, np.array([450.0, 520, 590, 660])), np.ones(4, bool))


def fuzz(path, use, foreseen=False):
    """With `foreseen`, each fault must also have a message of its own."""
    use(path)
    tracemalloc.start()
    try:
        for content in mutations(path.read_bytes(), path.name):
            path.write_bytes(content)
            try:
                use(path)
            except EcflowError as error:
                assert not foreseen or "may be damaged" not in str(error), content
            assert tracemalloc.get_traced_memory()[1] < 300e6, content
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", TEXTS)
def test_text(tmp_path, kind):
    (tmp_path / kind).write_text(TEXTS[kind])
    fuzz(tmp_path / kind, use_spectra, True)


def test_envi_headers(tmp_path):
    fuzz(products.envi(tmp_path / "scene", products.random_cube((3, 2, 4)), extra=HEADER), use_scene, True)
    extra = "file type = ENVI Spectral Library\nspectra names = {a, b}\nwavelength = {400, 500, 600, 700}"
    fuzz(products.envi(tmp_path / "library", products.random_cube((2, 4, 1)), extra=extra), use_spectra, True)


def test_binary_headers(tmp_path):
    cube, book = products.random_cube((3, 2, 4)), openpyxl.Workbook()
    arrays = {"s": {"cube": cube, "name": "a", "t": cube[0, 0]}, "wavelength": [400, 500, 600, 700]}
    for compressed, use in ((False, use_scene), (True, use_scene), (False, use_spectra)):
        scipy.io.savemat(tmp_path / "a.mat", arrays, do_compression=compressed)
        fuzz(tmp_path / "a.mat", use)
    np.save(tmp_path / "a.npy", cube)
    xr.Dataset({"cube": (("y", "x", "band"), cube, {"units": "1"})}).to_netcdf(
        tmp_path / "a.nc", engine="scipy"
    )
    for name in ("a.npy", "a.nc"):
        fuzz(tmp_path / name, use_scene)
    for line in NUMBERS.splitlines():
        book.active.append([float(cell) for cell in line.split()])
    book.save(tmp_path / "a.xlsx")
    fuzz(tmp_path / "a.xlsx", use_spectra)

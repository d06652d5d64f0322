"""Small files in each product's layout. Each writer returns the path, and takes the cube on (y, x, band)."""

import warnings

import h5py
import numpy as np
import pyproj
import rasterio
from affine import Affine

GRID = Affine(30, 0, 500_000, 0, -30, 4_100_000)
UTM_11N = pyproj.CRS.from_epsg(32611).to_wkt()
LOOKUP_GRID = Affine(0.001, 0, 61.0, 0, -0.001, 36.0)
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
MASK_LAYERS = ["Cloud flag", "Cirrus flag", "Water flag", "Spacecraft Flag", "Dilated Cloud Flag"]
MASK_LAYERS += ["AOD550", "H2O (g cm-2)", "Aggregate Flag"]


def random_cube(shape=(9, 7, 6), dtype="f4", seed=0):
    values = np.random.default_rng(seed).random(shape)
    return (values if np.dtype(dtype).kind == "f" else 1 + values * 200).astype(dtype)


def centres(cube):
    return np.linspace(450, 2400, cube.shape[2])


def braces(values):
    return "{" + ", ".join(map(str, values)) + "}"


def envi(stem, cube, interleave="bil", extra="", offset=0, suffix=".img"):
    order = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}[interleave]
    with open(f"{stem}{suffix}", "wb") as binary:
        binary.write(b"\xff" * offset)
        binary.write(np.ascontiguousarray(cube.transpose(order)).data)
    header = stem.with_name(stem.name + ".hdr")
    header.write_text(
        f"ENVI\nsamples = {cube.shape[1]}\nlines = {cube.shape[0]}\nbands = {cube.shape[2]}\n"
        f"header offset = {offset}\ndata type = {ENVI_TYPES[cube.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(cube.dtype.byteorder == '>')}\n{extra}\n"
    )
    return header


def raster(path, cube, tags=None, **profile):
    height, width, count = cube.shape
    profile = {"driver": "GTiff", "crs": "EPSG:32611", "transform": GRID} | profile
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", height=height, width=width, count=count, dtype=cube.dtype, **profile) as out,
    ):
        out.write(cube.transpose(2, 0, 1))
        for band, own in enumerate(tags or [], 1):
            out.update_tags(band, **own)
    return path


def swath_tables(height, width, fill=0):
    """A map grid on which the swath lies turned a quarter, inside an empty border; and each pixel's place."""
    rows, columns = np.full((2, width + 2, height + 2), fill, np.int32)
    rows[1:-1, 1:-1], columns[1:-1, 1:-1] = np.arange(1, height + 1), np.arange(1, width + 1)[:, None]
    down, across = np.mgrid[:height, :width]
    return rows, columns, *(LOOKUP_GRID @ (down + 1.5, across + 1.5))


def emit(folder, cube, quantity="reflectance", fill=0, **layout):
    product = "L2A_RFL" if quantity == "reflectance" else "L1B_RAD"
    path = folder / f"EMIT_{product}_001_20220827T060753_2223904_013.nc"
    rows, columns, lon, lat = swath_tables(*cube.shape[:2], fill)
    with h5py.File(path, "w") as file:
        file.create_dataset(quantity, data=cube, **layout).attrs["_FillValue"] = np.float32([-9999])
        file["sensor_band_parameters/wavelengths"] = centres(cube)
        file["sensor_band_parameters/fwhm"] = np.full(cube.shape[2], 8.5)
        if quantity == "reflectance":
            file["sensor_band_parameters/good_wavelengths"] = (np.arange(cube.shape[2]) != 2).astype("u1")
        for name, values in {"glt_y": rows, "glt_x": columns, "lon": lon, "lat": lat}.items():
            file.create_dataset(f"location/{name}", data=values).attrs["_FillValue"] = (
                fill if "glt" in name else -9999
            )
        file.attrs["geotransform"] = LOOKUP_GRID.to_gdal()
        file.attrs["spatial_ref"] = np.bytes_(pyproj.CRS.from_epsg(4326).to_wkt("WKT1_GDAL"))
        file.attrs["time_coverage_start"] = np.bytes_("2022-08-27T06:07:53+0000")
    return path


def emit_mask(folder, layers, names=MASK_LAYERS):
    path = folder / "EMIT_L2A_MASK_002_20220827T060753_2223904_013.nc"
    with h5py.File(path, "w") as file:
        file["mask"], file["sensor_band_parameters/mask_bands"] = layers.astype("f4"), names
    return path


def aviris(folder, cube, quantity="radiance", **layout):
    path = folder / "AV320250308t200738_003_L1B_RDN.nc"
    rows, columns, lon, lat = swath_tables(*cube.shape[:2])
    rows[1, 1], columns[1, 1] = -rows[1, 1], -columns[1, 1]
    with h5py.File(path, "w") as file:
        file.create_dataset(f"{quantity}/{quantity}", data=cube.transpose(2, 0, 1), **layout)
        file[f"{quantity}/wavelength"], file[f"{quantity}/fwhm"] = centres(cube), np.full(cube.shape[2], 7.4)
        file["transverse_mercator"] = 0
        file["transverse_mercator"].attrs.update(
            spatial_ref=UTM_11N, GeoTransform=" ".join(map(str, GRID.to_gdal()))
        )
        if quantity == "radiance":
            file["geolocation_lookup_table/line"], file["geolocation_lookup_table/sample"] = rows, columns
            file["lon"], file["lat"] = lon, lat
    return path


def neon(folder, cube, **layout):
    path = folder / "NEON_D17_SJER_DP1_20190402_181405_reflectance.h5"
    with h5py.File(path, "w") as file:
        group = file.create_group("SJER/Reflectance")
        group.attrs.update(Band_Window_1_Nanometers=[1200, 1300], Band_Window_2_Nanometers=[1790, 2020])
        stored = group.create_dataset("Reflectance_Data", data=cube, **layout)
        stored.attrs.update(Scale_Factor=10000.0, Data_Ignore_Value=-9999.0)
        group["Metadata/Spectral_Data/Wavelength"] = centres(cube)
        group["Metadata/Spectral_Data/FWHM"] = np.full(cube.shape[2], 5.8)
        group["Metadata/Coordinate_System/EPSG Code"] = "32611"
        group["Metadata/Coordinate_System/Map_Info"] = (
            "UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84, 0"
        )
    return path


def prisma(folder, cube, level="L2D", **layout):
    """The first half of the bands is VNIR, scaled over 0.1–0.9; the rest SWIR, over 0–0.5.

    A swath is stored as (across track, band, along track).
    """
    path, half = folder / "PRS.he5", cube.shape[2] // 2
    with h5py.File(path, "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        for name, part, low, high in (("Vnir", slice(half), 0.1, 0.9), ("Swir", slice(half, None), 0, 0.5)):
            descending = np.pad(cube[..., part], [(0, 0), (0, 0), (0, 1)])[..., ::-1]
            stored = descending.transpose((0, 2, 1) if level == "L2D" else (1, 2, 0))
            swath.create_dataset(f"Data Fields/{name.upper()}_Cube", data=stored, **layout)
            listed = np.r_[centres(cube)[part], 0][::-1]
            file.attrs.update({f"List_Cw_{name}": listed, f"List_Fwhm_{name}": 10.0 * (listed > 0)})
            file.attrs.update({f"L2Scale{name}Min": low, f"L2Scale{name}Max": high})
        for name, values in zip(("Longitude", "Latitude"), swath_tables(*cube.shape[:2])[2:], strict=True):
            swath[f"Geolocation Fields/{name}"] = values if level == "L2D" else values.T
        file.attrs.update(Epsg_Code=32611, Product_StartTime=np.bytes_("2020-12-14T06:07:13.5"))
        file.attrs.update(Product_ULcorner_easting=500_015, Product_ULcorner_northing=4_099_985)
        file.attrs.update(Product_LRcorner_easting=500_015 + 30 * (cube.shape[1] - 1))
    return path


def tanager(folder, cube, kind="GRIDS", **layout):
    """Pixel (0, 1) is cloud, and (0, 2) has no data."""
    path, (height, width, count) = folder / "20250601_104901_58_4001_ortho_sr.h5", cube.shape
    with h5py.File(path, "w") as file:
        group = file.create_group(f"HDFEOS/{kind}/HYP")
        name = "surface_reflectance" if kind == "GRIDS" else "toa_radiance"
        stored = group.create_dataset(f"Data Fields/{name}", data=cube.transpose(2, 0, 1), **layout)
        stored.attrs.update(
            wavelengths=centres(cube), fwhm=np.full(count, 5.5), good_wavelengths=np.arange(count) != 2
        )
        for column, name in ((1, "beta_cloud_mask"), (2, "nodata_pixels")):
            group.create_dataset(f"Data Fields/{name}", data=np.zeros((height, width), "u1"))[0, column] = 1
        if kind == "GRIDS":
            group.attrs["epsg_code"], (right, bottom) = 32611, GRID @ (width, height)
            file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
                f"GROUP=GRID_1\n\tXDim={width}\n\tUpperLeftPointMtrs=(500000.000000,4100000.000000)\n"
                f"\tLowerRightMtrs=({right},{bottom})\nEND_GROUP=GRID_1"
            )
        else:
            *_, group["Geolocation Fields/Longitude"], group["Geolocation Fields/Latitude"] = swath_tables(
                height, width
            )
    return path


def enmap(folder, cube, wavelengths=None, **profile):
    """Reflectance is the stored value over 10,000, plus 0.01. Pixel (0, 1) is cloud."""
    prefix = "ENMAP01-____L2A-DT0000001867_20220724T104526Z_008_V010302-"
    bands = "".join(
        f"<bandID number='{number}'><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand><FWHMOfBand>6.5"
        "</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0.01</OffsetOfBand></bandID>"
        for number, centre in enumerate(centres(cube) if wavelengths is None else wavelengths, 1)
    )
    (folder / f"{prefix}METADATA.XML").write_text(
        "<level_X><base><level>L2A</level><temporalCoverage><startTime>2022-07-24T10:45:26.1Z</startTime>"
        f"</temporalCoverage></base><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    cloud = np.zeros((*cube.shape[:2], 1), "u1")
    cloud[0, 1] = 1
    raster(folder / f"{prefix}QL_QUALITY_CLOUD.TIF", cloud)
    return raster(folder / f"{prefix}SPECTRAL_IMAGE.TIF", cube, **profile)


def matlab_73(path, arrays, **layout):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            is_text = isinstance(values, str)
            values = np.array([list(map(ord, values))], "u2") if is_text else np.atleast_2d(values)
            stored = file.create_dataset(name, data=values.T, **(layout if values.ndim == 3 else {}))
            stored.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path

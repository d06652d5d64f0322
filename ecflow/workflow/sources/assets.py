"""Which of a STAC item's assets is the cube, and which others go with it."""

import posixpath
from collections.abc import Callable
from fnmatch import fnmatchcase

import pystac

from ecflow.errors import EcflowError, suggest
from ecflow.model.decoding.calibration import BandFacts, stac_bands
from ecflow.storage.locations import redact

MOST_SIDE_FILES = 32

_CUBE_KEYS = ("cube", "data", "reflectance", "radiance", "surface_reflectance", "toa_radiance", "image")
_SIDE_ROLES = {"thumbnail", "overview", "visual", "metadata", "cloud", "data-mask", "quality", "mask"}
_FOR_PEOPLE = (".png", ".jpg", ".jpeg", ".json", ".geojson", ".txt", ".html", ".pdf")


def cube_and_side_files(
    item: pystac.Item, pattern: str | None, protocol: str | None, prefers_radiance: bool
) -> tuple[str, list[str], list[BandFacts]]:
    """Their hrefs, and what is stated of the cube's bands. Side files are reached the same way as the cube."""
    hrefs = {key: _href(asset, protocol) for key, asset in item.assets.items()}
    files = {key: posixpath.basename(redact(href)).lower() for key, href in hrefs.items()}
    keys = [key for key in hrefs if not files[key].endswith((*_FOR_PEOPLE, ".xml"))]
    if pattern is not None:
        keys = [pattern] if pattern in hrefs else [key for key in hrefs if _matches(pattern, key, files[key])]
        if not keys:
            raise EcflowError(
                f"The item has no asset {pattern!r}.{suggest(pattern, hrefs)} It has {list(hrefs)}."
            )
    if protocol and not (keys := [key for key in keys if hrefs[key].startswith("s3:") == (protocol == "s3")]):
        raise EcflowError(f"The item offers no cube by {protocol}. Leave scenes.protocol out.")
    likelier: list[Callable[[str], bool]] = [
        lambda key: not _SIDE_ROLES & set(item.assets[key].roles or ()),
        lambda key: "data" in (item.assets[key].roles or ()),
        lambda key: key.lower() in _CUBE_KEYS,
        lambda key: files[key].endswith(".hdr"),
        lambda key: posixpath.splitext(files[key])[0] == item.id.lower(),  # EMIT
        lambda key: "spectral_image" in files[key],  # EnMAP
        lambda key: key.endswith("_hdf5"),  # Tanager
        lambda key: key.endswith("_radiance_hdf5" if prefers_radiance else "_sr_hdf5"),
        # A gas's background goes by the sensor's columns, which an orthorectified cube has lost.
        lambda key: key.endswith("_hdf5") and key.startswith("basic_" if prefers_radiance else "ortho_"),
        lambda key: not hrefs[key].startswith("s3:"),
    ]
    for is_likelier in likelier:
        keys = list(filter(is_likelier, keys)) or keys
    if len(keys) != 1:
        raise EcflowError(
            f"Cannot tell which of the assets {keys or list(hrefs)} is the cube. Set scenes.asset."
        )
    cube = hrefs[keys[0]]
    others = [href for key, href in hrefs.items() if href != cube and not files[key].endswith(_FOR_PEOPLE)]
    sides = [href for href in others if href.startswith("s3:") == cube.startswith("s3:")]
    return cube, sides[:MOST_SIDE_FILES], stac_bands(item.assets[keys[0]].extra_fields, item.properties)


def _href(asset: pystac.Asset, protocol: str | None) -> str:
    """Some catalogs list the other way to a file under `alternate`."""
    hrefs = [
        asset.href,
        *(other["href"] for other in asset.extra_fields.get("alternate", {}).values() if protocol),
    ]
    return next((href for href in hrefs if href.startswith("s3:") == (protocol == "s3")), asset.href)


def _matches(pattern: str, key: str, file: str) -> bool:
    return any(fnmatchcase(name, pattern.lower()) for name in (key.lower(), file))

"""STAC APIs and open catalogs: what is asked of the server, and which files come of it."""

import itertools
import json

import pytest

from ecflow import EcflowError, EcflowWarning
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.sections import ScenesSection
from ecflow.workflow.sources.listing import list_scenes
from tests.archives.products import cube_path, mask_path
from tests.archives.stand_ins import Dlr, Files, granule_item, page, stac_item

DATA = "http://127.0.0.1:9"  # no asset is read here
FILTERS = {"bbox": (61.5, 35.5, 61.6, 35.6), "dates": ("2022-08-02", "2022-08-28"), "max_cloud_cover": 20}


def listed(path, prefers_radiance=False, **keys):
    scenes = ScenesSection(path=str(path), **keys)
    return list(list_scenes(scenes, "/", Access(), (), retries=2, prefers_radiance=prefers_radiance))


def granule(number, product="L2A_RFL", version="001", **details):
    paths = [cube_path(number, product, version), mask_path(number, "001")]
    return granule_item(paths, DATA, **{"day": f"2022-08-{number + 1:02}", "eo:cloud_cover": 20, **details})


@pytest.fixture
def wanted(cmr, monkeypatch):
    """The ids of the items that pass FILTERS. Others miss by date, box, cloud or collection."""
    monkeypatch.setattr("ecflow.workflow.faults.FIRST_DELAY", 0.01)
    passing = [granule(number) for number in range(1, 9)]
    cmr.items = [granule(0), *passing, granule(10, box=(0, 0, 1, 1)), granule(11, **{"eo:cloud_cover": 21})]
    cmr.items.append(granule(12, "L1B_RAD"))
    cmr.most = 3
    return [item["id"] for item in passing]


@pytest.mark.parametrize(
    ("address", "keys"),
    [
        ("", {"collections": "EMITL2ARFL_001"}),
        ("/", {"collections": "EMITL2ARFL_001"}),
        ("/search", {"collections": "EMITL2ARFL_001"}),
        ("/search?collections=EMITL2ARFL_001", {}),
        ("/search?collections=EMITL2ARFL_001&sortby=datetime", {}),
        ("/collections/EMITL2ARFL_001", {}),
        ("/collections/EMITL2ARFL_001/items", {}),
    ],
)
@pytest.mark.parametrize("takes_post", [True, False])
def test_any_address_is_searched_by_the_server(cmr, wanted, address, keys, takes_post):
    cmr.before = lambda request: request.method == "POST" and not takes_post and page(405)
    found = listed(cmr.address + address, **FILTERS, **keys)
    assert [scene.id for scene in found] == wanted
    assert cmr.items_sent == len(wanted)
    assert found[0].location == f"{DATA}/lp-prod-protected/{cube_path(1)}"


def test_one_item_by_https_by_s3_and_by_a_pattern(cmr, wanted):
    address = f"{cmr.address}/collections/EMITL2ARFL_001/items/{wanted[0]}"
    for keys, root in (({}, f"{DATA}/lp-prod-protected"), ({"protocol": "s3"}, "s3://lp-prod-protected")):
        (scene,) = listed(address, **keys)
        assert scene.location == f"{root}/{cube_path(1)}"
        assert f"{root}/{mask_path(1, '001')}" in scene.side_files
        assert {file[:3] for file in scene.side_files} == {root[:3]}
        assert listed(address, asset="*_mask_*", **keys)[0].location == f"{root}/{mask_path(1, '001')}"
    assert listed(address, asset="s3_*")[0].location == f"s3://lp-prod-protected/{cube_path(1)}"
    assert "has no asset '*_OBS_*'" in listed(address, asset="*_OBS_*")[0].error


def test_paging_survives_a_busy_server_and_stops_at_one_that_is_down(cmr, wanted, monkeypatch):
    waits, turns = [], itertools.cycle([(429, {"Retry-After": "7"}, b""), page(503), None])
    monkeypatch.setattr("ecflow.workflow.faults.time", type("Clock", (), {"sleep": waits.append}))
    cmr.before = lambda _: next(turns)
    address = f"{cmr.address}/collections/EMITL2ARFL_001"
    assert [scene.id for scene in listed(address, **FILTERS)] == wanted
    assert waits[:2] == [7, 0.02]
    for status, kind in ((503, ConnectionError), (404, EcflowError), (400, EcflowError)):
        cmr.before = lambda request, status=status: "cursor" in request.query and page(status)
        with pytest.raises(kind):
            listed(address, **FILTERS)


def test_what_a_server_gets_wrong_is_an_error(cmr, wanted):
    address = f"{cmr.address}/collections/EMITL2ARFL_001"
    with pytest.raises(EcflowError, match="no item passes dates"):
        listed(address, dates=("2001-01-01", "2001-01-02"))
    with pytest.raises(EcflowError, match="does not exist"):
        listed(address + "9")
    cmr.next_link = lambda request, *_: {"rel": "next", "href": "items?cursor=0"}
    with pytest.raises(EcflowError, match="without end"):
        listed(address)
    cmr.before = lambda request: request.path.endswith("items") and page(200)
    with pytest.raises(EcflowError, match="not STAC's JSON"):
        listed(address)


def test_an_acquisition_in_two_versions_is_listed_once_in_the_newer(cmr):
    cmr.items = [granule(0), granule(1), granule(1, version="002"), granule(1, "L1B_RAD")]
    with pytest.warns(EcflowWarning, match="1 items are older versions"):
        found = listed(cmr.address)
    assert {scene.id for scene in found} == {cmr.items[n]["id"] for n in (0, 2, 3)}


def test_a_box_across_the_antimeridian_is_asked_for_in_two_parts(cmr):
    cmr.items = [granule(n, box=(west, 0, west + 1, 1)) for n, west in enumerate((178.5, -179.5, 0))]
    found = listed(cmr.address, bbox=(179, 0, -179, 1))
    assert {scene.id for scene in found} == {item["id"] for item in cmr.items[:2]}


def test_the_catalog_gets_no_token_and_so_no_lapsed_one(cmr, wanted, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", "a-lapsed-token")
    monkeypatch.setenv("ECFLOW_EARTHDATA_HOSTS", cmr.host)
    scenes = ScenesSection(path=cmr.address, collections="EMITL2ARFL_001", **FILTERS)
    assert [scene.id for scene in list_scenes(scenes, "/", Access.of({}, None), ())] == wanted
    assert not cmr.saw("a-lapsed-token")


def enmap_item(tile, version="V010302_20230101T000000Z", cloud="5"):
    name = f"ENMAP01-____L2A-DT0000001867_20220724T104526Z_{tile:03}_{version}"
    files = {"image": "SPECTRAL_IMAGE_COG.TIF", "metadata": "METADATA.XML", "thumbnail": "QL_VNIR.jpg"}
    files |= {
        f"quality_{kind}": f"QL_QUALITY_{kind.upper()}_COG.TIF" for kind in ("cloud", "cirrus", "classes")
    }
    assets = {key: {"href": f"{DATA}/{name}-{file}", "roles": ["data"]} for key, file in files.items()}
    return stac_item(name, "ENMAP_HSI_L2A", assets, **{"eo:cloud_cover": cloud})


def test_dlr_pages_by_post_and_states_cloud_as_text():
    items = [*map(enmap_item, range(5)), enmap_item(5, cloud="80"), enmap_item(0, "V010502_20250101T000000Z")]
    with Dlr(items) as dlr, pytest.warns(EcflowWarning, match="older versions"):
        found = listed(f"{dlr.address}/collections/ENMAP_HSI_L2A", **FILTERS)
    assert [scene.id for scene in found] == [item["id"] for item in (items[-1], *items[1:5])]
    assert ([request.method for request in dlr.requests].count("POST"), dlr.items_sent) == (3, 6)
    assert found[0].location.endswith("SPECTRAL_IMAGE_COG.TIF") and len(found[0].side_files) == 4


@pytest.mark.parametrize(("for_a_gas", "cube"), [(False, "ortho_sr_hdf5"), (True, "basic_radiance_hdf5")])
def test_tanagers_static_catalog(tmp_path, for_a_gas, cube):
    keys = [f"{grid}_{quantity}_hdf5" for grid in ("basic", "ortho") for quantity in ("radiance", "sr")]
    for name, cloud in (("clear", 3), ("cloudy", 90)):
        assets = {key: {"href": f"{name}_{key}.h5", "roles": ["data"]} for key in keys}
        assets["ortho_beta_udm"] = {"href": f"{name}_ortho_beta_udm.tif", "roles": ["data"]}
        (tmp_path / f"{name}.json").write_text(
            json.dumps(stac_item(name, "open", assets, cloud_percent=cloud))
        )
    links = [{"rel": "item", "href": f"./{name}.json"} for name in ("clear", "cloudy")]
    (tmp_path / "catalog.json").write_text(
        json.dumps({"stac_version": "1.0.0", "type": "Catalog", "links": links})
    )
    with Files(tmp_path) as server:
        (scene,) = listed(f"{server.url}/catalog.json", for_a_gas, max_cloud_cover=20)
    assert scene.location == f"{server.url}/clear_{cube}.h5"

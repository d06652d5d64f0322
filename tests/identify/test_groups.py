"""Several spectra as one material."""

import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow import EcflowError
from ecflow.model.groups import materials_of
from ecflow.model.objects import Objects
from tests.identify.world import MATERIALS, NM, listed, scene, spectra

NAMES = ["Alunite_A1", "Alunite B2", "Talc 7"]
CLASSES = {"Alunite_A1": "Alunite", "alunite b2": "Alunite"}


@pytest.mark.parametrize(
    "groups",
    [
        "Alunite*",
        ["Alunite*"],
        "^Alunite",
        "(Alunite)[_ ]",
        CLASSES,
        {"Alunite": "alunite*"},
        {"Alunite": NAMES[:2]},
        pd.Series(CLASSES),
        pd.DataFrame({"kind": CLASSES.values(), "name": CLASSES.keys()}, index=[7, 3]),
        pd.DataFrame({"note": "x", "class": CLASSES.values(), "name": CLASSES.keys()}),
    ],
    ids=str,
)
def test_every_way_to_name_a_group(groups):
    assert materials_of(NAMES, groups) == ["Alunite", "Alunite", "Talc 7"]


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ("Gypsum*", "matches no spectrum.*Alunite_A1"),
        ("^(Al", "not a regular expression"),
        (pd.DataFrame({"name": ["x"], "class": ["y"]}), "no column"),
        (pd.DataFrame({"name": NAMES, "a": 1, "b": 2}), "one column of classes"),
        (pd.DataFrame({"name": ["Talc 7"] * 2, "class": ["a", "b"]}), "in two classes"),
        (7, "takes a mapping"),
    ],
    ids=str,
)
def test_groups_that_cannot_be_meant_are_refused(groups, words):
    with pytest.raises(EcflowError, match=words):
        materials_of(NAMES, groups)


@pytest.mark.parametrize("saved", [None, ("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t")])
def test_replicates_are_one_material_and_no_tie(saved, tmp_path):
    variation = 0.12 * np.exp(-(((NM - 700) / 40) ** 2))
    replicates = {
        f"talc {n}": MATERIALS["talc"] + size * variation for n, size in enumerate(np.linspace(-0.5, 0.5, 10))
    }
    cube, groups = scene(((20, 20), 0.4, MATERIALS["talc"] + 1.2 * variation)), "talc*"
    if saved:
        groups = tmp_path / "classes.csv"
        pd.DataFrame({"name": list(replicates), "class": "talc"}).to_csv(
            groups, encoding=saved[0], sep=saved[1], index=False
        )
    apart, grouped = (ecflow.search(cube, spectra(replicates), groups=given) for given in (None, groups))
    assert listed(apart) == [("talc 7 or talc 8 or talc 9", 20, 20)]
    assert listed(grouped, "target", "spectrum") == [("talc", "talc 9")]


def test_a_runner_up_in_percent_is_kept_on_the_scenes_scale():
    rival = spectra({"rival": 100 * MATERIALS["talc"]})
    own = MATERIALS["talc"] ** 1.2
    table = ecflow.search(scene(((20, 20), 0.3, own)), spectra({"own": own}), confusers=rival, rejected=True)
    evidence = Objects.of(table).evidence[table.query("row == 20 and col == 20")["id"].item()]
    np.testing.assert_allclose(evidence.runner_up, MATERIALS["talc"], rtol=1e-5)

"""Detectors that a user brings: as functions, as recipes, and by entry points."""

import importlib
import json
import sys
import textwrap
from functools import partial

import numpy as np
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning, Recipe, Scores, TailPrior
from ecflow.detectors import choice
from ecflow.detectors.stored import tail_prior_of
from ecflow.model.code_token import code_token
from tests.detectors.backgrounds import BACKGROUNDS, BANDS, scene_and_spectra, statistics
from tests.reference import assert_scores, make_cube

CUBE, SPECTRA = scene_and_spectra(3)


def cosine(p):
    return p.us / np.sqrt(p.ss * p.A)


def scaled(p, Gain=1.0, sign="Plus"):
    return {"Plus": 1, "Minus": -1}[sign] * Gain * p.us / p.ss


def run(detectors, targets=SPECTRA[:2], **options):
    return ecflow.detect(CUBE, targets, detectors=detectors, **options)


def notebook(source):
    """What a cell defines. Nothing in it can be imported by a worker."""
    exec(textwrap.dedent(source), namespace := {"__name__": "__main__", "np": np})
    return namespace


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_a_function_scores_as_the_built_in_one_does(name):
    def abundance(p):
        return Scores(p.ut / np.sqrt(p.tt), alpha=p.ut / p.tt, beta=1.0)

    result = run([cosine, abundance, lambda p: p.A, "ace", "amf", "rx"], **BACKGROUNDS[name]).compute()
    assert list(result["detector"].values[:3]) == ["cosine", "abundance", "lambda"]
    for layer in ("score", "alpha", "beta"):
        assert_scores(result[layer][:3], result[layer][3:])


@pytest.mark.parametrize("name", BACKGROUNDS)
@pytest.mark.parametrize("gas", [False, True])
def test_products_between_targets_and_confusers(name, gas):
    spectra = -SPECTRA / 1e4 if gas else SPECTRA
    given = (
        [xr.DataArray(s, {"gas": str(i)}, "band") for i, s in enumerate(spectra)] if gas else list(spectra)
    )

    def products(p):
        np.testing.assert_array_equal(np.vstack([p.targets, p.confusers]), spectra)
        return p.cross.tt[:2, 2] + p.cross.tt[1, 0] * p.cross.ut[2] + p.cross.tm[2] * p.pixels[:, 3]

    result = run(Recipe(products, needs_cross=True), given[:2], confusers=given[2], **BACKGROUNDS[name])
    means, covariances = statistics(CUBE, name)
    t = np.broadcast_to(spectra * means[:, :, None] if gas else spectra, (*CUBE.shape[:2], 3, BANDS))
    filters = t @ np.linalg.inv(covariances)
    tt, ut, tm = (
        np.einsum("yxib,yxjb->ijyx", filters, t),
        *np.einsum("yxb,kyxb->kyx", filters[:, :, 2], [CUBE - means, means]),
    )
    expected = tt[:2, 2] + tt[1, 0] * ut + tm * CUBE[..., 3]
    np.testing.assert_allclose(result["score"][0], expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


def test_parameters_are_the_functions_own_arguments():
    recipe = Recipe(scaled, name="My_MF", version=3)
    result = run(["mf", recipe, recipe.using(Gain=np.int64(2), sign="Minus"), partial(scaled, Gain=3)])
    assert list(result["detector"].values) == ["mf", "my-mf", "my-mf(Gain=2, sign='Minus')", "scaled"]
    assert_scores(result["score"], np.multiply.outer([1, 1, -2, 3], result["score"].values[0]))
    settings = json.loads(result.attrs["settings"])
    assert settings["parameters"]["scaled"] == {"Gain": 3, "sign": "Plus"}
    assert settings["recipe_versions"]["my-mf"] == 3


def test_an_anomaly_detector_needs_no_target():
    result = run([Recipe(lambda p: p.A, name="distance", needs_target=False), "rx"], None)
    assert_scores(*result["score"].values)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p.ut.T, r"lambda gave a score of shape \(182, 2\) for 2 target\(s\) and 182 pixels"),
        (lambda p: p.tt, r"score of shape \(2, 1\)"),
        (lambda p: p.pixels, r"score of shape \(182, 12\)"),
        (lambda p: None, "gave NoneType as its score"),
        (lambda p: (p.A, p.um), "gave tuple"),
        (lambda p: p.ut * 1j, "gave complex128"),
        (lambda p: Scores(p.ut, alpha=np.ones(5)), r"alpha of shape \(5,\)"),
        (lambda p: p.cross.ut, "needs_cross=True"),
    ],
)
def test_a_wrong_answer_is_named(function, message):
    with pytest.raises(EcflowError, match=message):
        run(function).compute()


def test_masked_scores_are_blank():
    scores = run([lambda p: np.ma.masked_less(p.A, 10), "rx"])["score"].values
    np.testing.assert_array_equal(np.isnan(scores[0]), scores[1] < 10)


@pytest.mark.parametrize("name", ["A", "ut", "tt", "pixels", "targets"])
def test_a_function_cannot_change_the_scene_or_what_others_see(name):
    def careless(p):
        getattr(p, name)[...] = 0
        return p.A

    with pytest.raises(ValueError, match="read-only") as raised:
        run(careless).compute()
    assert "in the detector careless" in raised.value.__notes__[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [lambda p: p.A, lambda p: p.um], "'lambda' is already the name of another"),
        (lambda: Recipe(cosine, name="ACE"), "'ace' is already the name of a built-in"),
        (lambda: Recipe(cosine, name="a/b"), "cannot name a detector"),
        (lambda: Recipe("ace"), "needs a function"),
        (lambda: lambda: 0, "must take the Projections"),
        (lambda: lambda p, width: p.A, "needs width"),
        (lambda: Recipe(scaled).using(gian=2), "no parameter 'gian'"),
        (lambda: Recipe(scaled).using(Gain=np.ones(3)), "Gain of scaled must be a number"),
        (lambda: Recipe(scaled, parameters={"Gain": 2}), "its function's arguments"),
        (lambda: Recipe(cosine, tail="heavy"), "must be a TailPrior"),
        (lambda: Recipe(cosine, tail=TailPrior(scale=0)), "scale of a tail prior"),
    ],
)
def test_a_wrong_declaration_is_refused_at_the_call(make, message, no_compute):
    with no_compute(), pytest.raises(EcflowError, match=message):
        run(make())


def test_notebook_functions_run_on_a_cluster(client, tmp_path):
    cell = notebook("""
        POWER = 0.5
        def length(p):
            return (p.ss * p.A) ** POWER
        def mine(p):
            return p.us / length(p)
        quick = lambda p: p.us / np.sqrt(p.ss * p.A)
    """)
    detectors = [cell["mine"], Recipe(cell["quick"], name="quick", needs_cross=True), "ace"]
    ecflow.write(run(detectors, **BACKGROUNDS["semi-local"]), tmp_path / "scores.zarr")
    mine, quick, ace = ecflow.open_scores(tmp_path / "scores.zarr")["score"].values
    assert_scores([mine, quick], [ace, ace])
    with pytest.raises(EcflowError, match="gave a score of shape"):
        run(lambda p: p.tt).compute()


CELL = """
    import functools
    WEIGHTS, LEVELS = np.ones(4), {"a", "b"}
    class Model:
        offset, _gain = 10, 16
        @property
        def _floor(self):
            return 17
        def __call__(self, a):
            return a + self.offset * 11 + self._gain + self._floor
    @functools.cache
    def constant():
        return 12
    def make(shift):
        def mine(p, power=13):
            return model(p.A) ** power * WEIGHTS[0] + shift + constant() + len(LEVELS) + np.abs(14)
        return mine
    model, mine = Model(), make(15)
"""


@pytest.mark.parametrize(
    "edit", [*((str(n), "99") for n in range(10, 18)), ("ones", "zeros"), ("abs", "exp"), ('"b"', '"c"')]
)
def test_the_token_follows_all_that_a_function_uses(edit):
    token = code_token(notebook(CELL)["mine"])
    assert token == code_token(notebook("\n    # Moved down.\n    unused = 1" + CELL)["mine"])
    assert token != code_token(notebook(CELL.replace(*edit))["mine"])


@pytest.mark.parametrize(
    "body",
    [
        "import lab.gains; return lab.gains.gain() * p.A",
        "import lab.gains as own; return own.gain() * p.A",
        "from lab import gains; return gains.gain() * p.A",
        "from lab.gains import gain; return gain() * p.A",
        "from lab.relay import relayed; return relayed() * p.A",
    ],
)
def test_the_token_follows_a_module_that_is_imported_in_the_body(tmp_path, monkeypatch, body):
    def token(number, source):
        (package := tmp_path / str(number) / "lab").mkdir(parents=True)
        (package / "__init__.py").touch()
        (package / "gains.py").write_text(source)
        (package / "relay.py").write_text("def relayed():\n from .gains import gain\n return gain()")
        monkeypatch.syspath_prepend(package.parent)
        found = code_token(notebook(f"def mine(p): {body}")["mine"])
        for name in ("lab", "lab.gains", "lab.relay"):
            sys.modules.pop(name, None)
        return found

    first = token(1, "def gain(): return 2")
    assert first == token(2, "unused = 1\ndef gain(): return 2  # the same")
    assert first != token(3, "def gain(): return 3")


def test_a_module_that_only_the_workers_have_does_not_stop_the_token():
    source = "def mine(p): import on_the_workers; return on_the_workers.score(p, 1)"
    assert code_token(notebook(source)["mine"]) != code_token(notebook(source.replace("1", "2"))["mine"])


def test_the_token_follows_the_declaration():
    declared = {}, {"version": 2}, {"tail": TailPrior(centre=0.1)}
    assert len({Recipe(cosine, **fields).using().token for fields in declared}) == 3


def test_resume_keeps_no_scores_of_an_edited_function(tmp_path):
    np.save(tmp_path / "scene.npy", CUBE)

    def write(source):
        function = notebook(source)["mine"]
        result = ecflow.detect(ecflow.open_scene(tmp_path / "scene.npy"), SPECTRA[0], detectors=function)
        ecflow.write(result, tmp_path / "scores.zarr", resume=True)

    write("def mine(p): return p.A")
    write("def mine(p): return p.A  # the same")
    with pytest.raises(EcflowError, match="other"):
        write("def mine(p): return -p.A")


def test_the_tail_prior_is_stored_and_guides_find(tmp_path):
    cube, target = make_cube(30, 30, 8, nu=4)
    linear = lambda p: p.us / p.ss  # noqa: E731
    recipes = [
        Recipe(linear, name="alike", tail=TailPrior(follows_scene=True)),
        Recipe(linear, name="light", tail=TailPrior(centre=-0.1, scale=0.002, freedom=100)),
    ]
    ecflow.write(ecflow.detect(cube, target, detectors=["mf", *recipes]), tmp_path / "scores.zarr")
    hits = ecflow.find(ecflow.open_scores(tmp_path / "scores.zarr"), detector="all", pfa=0.01)
    best = hits.groupby("detector")["pfa"].min()
    assert best["alike"] == pytest.approx(best["mf"]) and best["light"] < best["mf"] / 3


def test_a_store_without_priors_gets_those_of_the_release():
    heavy = ["amf", "kelly", "mf", "robust-mf(classes=2)", "ftmf", "acute", "2spade", "spade", "rx"]
    assert {tail_prior_of(label, {}, 8).centre for label in heavy} == {1 / 8}
    assert {tail_prior_of(label, {}, 8) for label in ("ace", "ec-ftmf", "np-amf", "unnamed")} == {TailPrior()}
    assert tail_prior_of("auto", {}, 8) == TailPrior(0.015, 0.015, 30, log_ratio=True)
    assert [tail_prior_of("mf", {}, nu).centre for nu in (2.5, np.inf, np.nan)] == [0.3, 0, 0.02]
    for damaged in (None, {"centre": "x"}, {"later": 1}):
        with pytest.raises(EcflowError, match="no readable tail prior for mf"):
            tail_prior_of("mf", {"tail_priors": {"mf": damaged}}, 8)


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An installed package of detectors; gives the path of its module."""
    (tmp_path / "site" / "extra-1.dist-info").mkdir(parents=True)
    (tmp_path / "site" / "extra-1.dist-info" / "METADATA").write_text("Name: extra\nVersion: 1\n")
    entries = "Own_MF = extra:plain\ndeclared = extra:recipe\ngone = extra:gone\nnumber = extra:GAIN"
    entries += "\ncem = extra:plain\ntwice = extra:plain\nTwice = extra:recipe"
    (tmp_path / "site" / "extra-1.dist-info" / "entry_points.txt").write_text(
        f"[ecflow.detectors]\n{entries}"
    )
    (module := tmp_path / "site" / "extra.py").write_text(
        "import ecflow\nGAIN = 1\n"
        "def plain(p, sign='Plus'):\n    return GAIN * {'Plus': 1, 'Minus': -1}[sign] * p.us / p.ss\n"
        "recipe = ecflow.Recipe(plain, tail=ecflow.TailPrior(centre=0.1))\n"
    )
    monkeypatch.syspath_prepend(tmp_path / "site")
    choice.installed_detectors.cache_clear()
    yield module
    choice.installed_detectors.cache_clear()
    sys.modules.pop("extra", None)


def test_a_flag_names_an_entry_point(package, cli, tmp_path):
    np.save(tmp_path / "scene.npy", CUBE)
    np.save(tmp_path / "target.npy", SPECTRA[0])
    files = tmp_path / "scene.npy", tmp_path / "target.npy", "-o", tmp_path / "scores.zarr"
    assert cli("detect", *files, "-d", "mf,own-mf(SIGN='Minus'),declared").status == 0
    result = ecflow.open_scores(tmp_path / "scores.zarr")
    assert list(result["detector"].values) == ["mf", "own-mf(sign='Minus')", "declared"]
    assert_scores(result["score"], np.multiply.outer([1, -1, 1], result["score"].values[0]))
    assert json.loads(result.attrs["settings"])["tail_priors"]["declared"]["centre"] == 0.1


@pytest.mark.slow
def test_a_workflow_names_an_entry_point_and_notices_its_edit(package, tmp_path):
    np.save(tmp_path / "scene.npy", CUBE)
    np.save(tmp_path / "target.npy", SPECTRA[0])
    (workflow := tmp_path / "workflow.yaml").write_text(
        "version: 1\nscenes: scene.npy\ntargets: target.npy\ndetect: {detectors: own-mf}\noutput: out\n"
    )

    def scores():
        ecflow.run_workflow(workflow)
        return ecflow.open_scores(tmp_path / "out" / "scenes" / "scene.zarr")["score"].values

    first = scores()
    package.write_text(package.read_text().replace("GAIN = 1", "GAIN = 20"))
    importlib.reload(sys.modules["extra"])
    assert_scores(scores(), 20 * first)


def test_a_broken_entry_point_harms_only_the_runs_that_name_it(package):
    for name, message in [
        ("gone", r"'gone' \(extra:gone\) does not load: AttributeError"),
        ("number", "does not load.*needs a function"),
        ("twice", "offered twice"),
        ("declard", "Did you mean 'declared'"),
    ]:
        with pytest.raises(EcflowError, match=message):
            run(name)
    with pytest.warns(EcflowWarning, match="built-in cem is used, and not the installed extra:plain"):
        assert "detector_code" not in json.loads(run("cem").attrs["settings"])


def test_evaluate_and_the_report_take_a_function(tmp_path):
    cube, target = make_cube(60, 60, 8)
    rates = ecflow.evaluate(cube, target, alpha=0.5, detectors=[cosine, "ace"])["auc"].values.ravel()
    assert rates[0] == pytest.approx(rates[1], abs=1e-4) and rates[0] > 0.8
    result = ecflow.detect(cube, target, detectors=[cosine, "ace", "tcimf"]).compute()
    ecflow.write_report(result, tmp_path / "report.html", scene=cube, detector="all")
    assert "cosine" in (tmp_path / "report.html").read_text()

import json

import jsonschema
import numpy as np
import pytest
import yaml

import ecflow
from ecflow import EcflowError
from ecflow.workflow.config.loading import load_workflow
from ecflow.workflow.schema import json_schema
from tests.workflow.helpers import ROOT, Project
from workflows.make_archive import write_envi, write_spectrum

HEAD = "version: 1\nscenes: archive/*.hdr\ntargets: [mineral.csv]\noutput: results\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "w.yaml").write_bytes(text.encode(encoding))
    return load_workflow(tmp_path / "w.yaml")[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + "detcet: {}", ["detcet", "'detect'"]),
        (HEAD + "detect: {windw: 3}", ["detect.windw", "'window'"]),
        (HEAD + "window: 3", ["window", "under detect"]),
        (HEAD + "detect: {window: wide}", ["detect.window", "whole number", "'wide'"]),
        (HEAD + "detect: {loading: true}", ["detect.loading", "number"]),
        (HEAD + "detect: {detectors: [ec-2spad]}", ["detect", "'ec-2spade'"]),
        (HEAD + "detect: {background: locl}", ["detect", "'local'"]),
        (HEAD + "detect: {background: local, window: 8}", ["detect", "window", "odd"]),
        (HEAD + "detect: {nu: 2}", ["nu", "above 2"]),
        (HEAD + "detect: {bands: blue}", ["detect.bands"]),
        (HEAD + "detect: {mask: absent.tif}", ["detect.mask", "does not exist"]),
        (HEAD + "detect: {background: absent.zarr}", ["detect.background", "does not exist"]),
        (HEAD + "detect: {detectors: [ace]}\nfind: {detector: amf}", ["find.detector", "amf"]),
        (HEAD + "find: {target: minral}", ["find.target", "'mineral'"]),
        (HEAD + "detect: {refits: 1}", ["detect", "for gases"]),
        (HEAD.replace("mineral.csv", "{gas: mineral.csv, names: x}"), ["targets[0].names", "'name'"]),
        (
            HEAD.replace("mineral.csv", "{gas: mineral.csv, window: blue}"),
            ["targets[0]", "window", "2122-2488"],
        ),
        (HEAD + "find: {pfa: 2}", ["find.pfa", "less than 1"]),
        (HEAD + "find:\n  pfa: 0,001", ["find.pfa", "point"]),
        (HEAD + "cluster: {kind: slrm}", ["cluster.kind", "'slurm'"]),
        (HEAD + "cluster: {kind: local, walltime: '1:00:00'}", ["walltime", "no effect"]),
        (HEAD + "cluster: {kind: slurm, partition: a}", ["cluster.partition", "'queue'"]),
        (HEAD + "cluster: {kind: slurm, queue: 'a\n\n  rm x'}", ["cluster.queue"]),
        (HEAD + "cluster: {workers: 0}", ["cluster.workers"]),
        (HEAD + "cluster: {memory: 8}", ["cluster.memory", "unit"]),
        (HEAD + "storage_options: {key: '${NOT_SET_ANYWHERE}'}", ["NOT_SET_ANYWHERE", "not set"]),
        (HEAD + "output: again", ["line 5", "'output'", "twice"]),
        (HEAD + "detect:\n\twindow: 3", ["line 6", "tabs"]),
        (HEAD + "detect: !!python/object/apply:os.getcwd []", ["line 5", "tags"]),
        (HEAD + "find: " + "[" * 50, ["20 deep"]),
        (HEAD + "find: " + "[" * 100_000, ["line 5"]),
        (HEAD + "find: &a [*a]", ["alias"]),
        (
            HEAD + "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            ["values"],
        ),
        (HEAD + "---\n" + HEAD, ["2 documents"]),
        (HEAD.replace("archive/*", "*"), ["line 2", "quotes"]),
        (HEAD.replace("archive/", "elsewhere/"), ["no scene matches", "elsewhere"]),
        (
            HEAD.replace("archive/*.hdr", "{path: archive, bbox: [0, 0, 1, 1]}"),
            ["scenes.bbox", "ecflow catalog"],
        ),
        (HEAD.replace("archive/*.hdr", "{path: c.json, bbox: [0, 5, 1, 1]}"), ["bbox", "south"]),
        (HEAD.replace("archive/*.hdr", "{path: c.json, dates: [01/02/2024, null]}"), ["dates", "01/02/2024"]),
        (HEAD.replace("archive/*.hdr", "{catalog: c.json}"), ["scenes.catalog", "'path'"]),
        (HEAD.replace("mineral", "minral"), ["targets[0]", "'mineral.csv'"]),
        (HEAD.replace("mineral.csv", "{path: mineral.csv, name: x}"), ["targets[0].name", "'names'"]),
        (HEAD.replace("version: 1", "version: 2"), ["version 2", "Upgrade"]),
        (HEAD.replace("version: 1\n", ""), ["version is missing"]),
        (HEAD.replace("output: results", "output: mineral.csv"), ["output", "is a file"]),
        ("", ["not a workflow"]),
        ("\0\1\2", ["not"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_fault_is_named_before_any_work(project, cli, text, words):
    project.file.write_text(text)
    run = cli("run", project.file)
    assert run.status == 2
    for word in words:
        assert word in run.err
    assert not project.output.exists()


def test_yaml_keeps_the_meaning_that_people_give_it(tmp_path):
    workflow = load(
        tmp_path,
        "version: 1\nscenes: {path: c.json, dates: [2024-01-01, 2024-01-31]}\ntargets: t.csv\noutput: 2024\n"
        "detect:\nfind: {pfa: 1e-6}\ncluster: {kind: slurm, walltime: 1:00:00, account: 0123, queue: no}\n",
    )
    assert (workflow.find.pfa, workflow.output, workflow.targets[0].path) == (1e-6, "2024", "t.csv")
    assert (workflow.cluster.walltime, workflow.cluster.account, workflow.cluster.queue) == (
        "1:00:00",
        "0123",
        "no",
    )
    assert workflow.scenes.period[1].isoformat() == "2024-01-31T23:59:59.999999+00:00"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_or_pasted_from_a_page_reads_the_same(tmp_path, encoding):
    text = HEAD.replace("results", "résultats") + "find:\n  pfa: 1.0e-4\n"
    assert load(tmp_path, text.replace("\n", "\r\n").replace(" ", "\xa0"), encoding) == load(tmp_path, text)


def test_an_error_does_not_quote_a_secret(tmp_path):
    for tail in ("storage_options: {secret: hunter2hunter2", "storage_options: hunter2hunter2"):
        with pytest.raises(EcflowError) as caught:
            load(tmp_path, HEAD + tail)
        assert "hunter2" not in str(caught.value)


def test_the_published_schema_is_current_and_agrees_with_the_reader():
    published = json.loads((ROOT / "docs" / "workflow.schema.json").read_text())
    assert published == json_schema(), "python -m ecflow.workflow.schema > docs/workflow.schema.json"
    jsonschema.Draft202012Validator.check_schema(published)
    for example in (ROOT / "workflows").glob("*.yaml"):
        jsonschema.validate(
            json.loads(json.dumps(yaml.safe_load(example.read_text()), default=str)), published
        )
    for wrong in (
        "detcet: {}",
        "detect: {window: wide}",
        "cluster: {workers: 0}",
        "find: {pfa: 2}",
        "retries: 101",
    ):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(yaml.safe_load(HEAD + wrong), published)


def test_every_option_of_detect_and_find_has_its_key_and_default():
    sections = json_schema()["$defs"]
    for section, function in (("DetectSection", ecflow.detect), ("FindSection", ecflow.find)):
        keys = {name: key["default"] for name, key in sections[section]["properties"].items()}
        assert keys.items() >= function.__kwdefaults__.items()
        assert keys.keys() - function.__kwdefaults__.keys() <= {"max_per_scene"}


def test_a_gas_takes_its_name_scale_and_window(tmp_path):
    nm = np.arange(400.0, 2500, 5)
    write_spectrum(tmp_path / "gas.csv", "gas", nm, -np.exp(-(((nm - 1500) / 600) ** 2)))
    options = {"name": "vapour", "scale": 3e-4, "window": [900, 2000]}
    project = Project(tmp_path, scenes=1, targets=[{"gas": "gas.csv", **options}], detect={})
    assert project.run().done == 1
    stored, gas = ecflow.open_scores(project.store("s0")), ecflow.gas_target(tmp_path / "gas.csv", **options)
    expected = ecflow.detect(ecflow.open_scene(project.scene("s0")), gas)
    np.testing.assert_allclose(stored["alpha"], expected["alpha"], rtol=1e-5)
    assert stored["target"].values.tolist() == ["vapour"]
    assert (stored["band_used"] == ((stored["wavelength"] >= 900) & (stored["wavelength"] <= 2000))).all()

    assert project.change(targets=[{"gas": "gas.csv", **options, "scale": 6e-4}]).run().reused == 0
    doubled = ecflow.open_scores(project.store("s0"))
    np.testing.assert_allclose(2 * doubled["alpha"], expected["alpha"], rtol=1e-4)


def test_a_gas_table_takes_its_concentrations(tmp_path):
    nm, amounts = np.arange(400.0, 2500, 5), [0, 500, 1000]
    kappa = -1e-5 * np.exp(-(((nm - 1500) / 600) ** 2))
    write_envi(tmp_path / "table", np.exp(np.outer(amounts, kappa))[None].astype("f4"), nm)
    project = Project(
        tmp_path, scenes=1, targets=[{"gas": "table.hdr", "concentrations": amounts}], detect={}
    )
    assert project.run().done == 1
    gas = ecflow.gas_target(tmp_path / "table.hdr", concentrations=amounts)
    expected = ecflow.detect(ecflow.open_scene(project.scene("s0")), gas)
    np.testing.assert_allclose(ecflow.open_scores(project.store("s0"))["alpha"], expected["alpha"], rtol=1e-5)

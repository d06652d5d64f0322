"""The demo, and the manual's examples, which run on what the demo leaves."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line.removeprefix("$ "), comments=True)[1:]
        for line in lines
        if re.match(r"(\$ )?ecflow ", line)
    ]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run = subprocess.run([sys.executable, "-m", "ecflow", "demo"], cwd=folder, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    return folder / "ecflow-demo", run.stdout


@pytest.mark.slow
def test_the_demo_finds_its_targets_and_saves_a_picture(demo):
    folder, said = demo
    counts = re.search(r"Found (\d+) of 30 targets and the deposit, with (\d+) false", said)
    found, false_alarms = map(int, counts.groups())
    assert found >= 28 and false_alarms <= 1
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_leaves_other_folders_alone(cli, tmp_path):
    (tmp_path / "scene.hdr").write_text("mine")
    assert cli("demo", "-o", tmp_path).status == 2
    assert (tmp_path / "scene.hdr").read_text() == "mine"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem) for page in PAGES if blocks(page, "python") or commands(page, "sh")],
)
@pytest.mark.slow
def test_examples_run(page, demo, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ecflow-demo").symlink_to(demo[0])
    for arguments in commands(page, "sh"):
        run = cli(*arguments)
        assert run.status == 0, (arguments, run.err)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})


def test_commands_that_cannot_run_here_use_real_flags(cli):
    shown = [arguments for page in PAGES for arguments in commands(page, "console")]
    assert shown
    for name, *arguments in shown:
        usage = cli(name, "--help")
        assert usage.status == 0
        for flag in (word.partition("=")[0] for word in arguments if re.match("--?[a-z]", word)):
            assert re.search(rf"{flag}\b", usage.out), (name, flag)


def test_every_marked_table_is_filled_and_every_page_is_listed():
    for page in PAGES:
        for name, table in re.findall(r"<!-- ([\w-]+) -->(.*?)<!-- /\1 -->", page.read_text(), re.DOTALL):
            assert "|" in table, f"{page.name}: {name}"
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]

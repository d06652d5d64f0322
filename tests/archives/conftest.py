import pytest

from ecflow.storage import temporary_keys
from tests.archives.stand_ins import TOKEN, Cmr, Gateway
from tests.workflow.helpers import Project


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    """Earthdata's gateway before the folder `served`, with a token that is meant for it alone."""
    (tmp_path / "served").mkdir()
    with Gateway(tmp_path / "served") as running:
        monkeypatch.setenv("EARTHDATA_TOKEN", TOKEN)
        monkeypatch.setenv("ECFLOW_EARTHDATA_HOSTS", running.host)
        monkeypatch.setattr(temporary_keys, "_sessions", {})
        monkeypatch.setattr("ecflow.workflow.faults.FIRST_DELAY", 0.01)
        yield running


@pytest.fixture
def project(tmp_path):
    """A target and a workflow, without scenes."""
    (tmp_path / "project").mkdir()
    return Project(tmp_path / "project", scenes=0, detect={"detectors": ["ace"], "nu": 10})


@pytest.fixture
def cmr():
    with Cmr() as running:
        yield running

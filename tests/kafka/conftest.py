import pytest

from sketchd.kafka.fetch.fetchers import VARIABLE


@pytest.fixture(params=["native", "python"])
def fetch_path(request, monkeypatch):
    """Runs a test on each path. The daemons that it starts inherit the choice."""
    monkeypatch.setenv(VARIABLE, request.param)
    return request.param

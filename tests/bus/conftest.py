import pytest


@pytest.fixture(params=["local", "libzmq"])
def receiver(request, monkeypatch):
    """Runs a test with each of the two ways of reading the data socket, in every process."""
    monkeypatch.setenv("RIGSTREAM_RECEIVER", request.param)

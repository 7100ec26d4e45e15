import pytest

from sessions import simulate


@pytest.fixture(scope="session")
def session():
    """Five minutes at 50 Hz, with 12 cues that each give 5%. It must not be changed."""
    return simulate()


@pytest.fixture(scope="session")
def saved(session, tmp_path_factory):
    return session.save(tmp_path_factory.mktemp("data") / "m1")

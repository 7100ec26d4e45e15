import os
from pathlib import Path

import pytest
import zmq
from hypothesis import HealthCheck, settings

from sessions import simulate
from support.boards import Socket, virtual_board
from support.rig import TestRig

os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # hundreds of processes would each start a pool
for variable in ("RIGSTREAM_RIG", "RIGSTREAM_KEY", "DISPLAY", "WAYLAND_DISPLAY"):
    os.environ.pop(variable, None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_home(tmp_path_factory):
    """On Linux, viewers then leave the user's layouts and logs alone."""
    for variable in ("XDG_CONFIG_HOME", "XDG_STATE_HOME"):
        os.environ[variable] = str(tmp_path_factory.mktemp("home"))


@pytest.fixture(scope="session")
def reference():
    """The folder of other labs' recordings, which is not part of the project."""
    folder = os.environ.get("RIGSTREAM_REFERENCE_DATA")
    if not folder:
        pytest.skip("RIGSTREAM_REFERENCE_DATA is not set")
    return Path(folder).absolute()


@pytest.fixture
def rig(tmp_path):
    with TestRig(tmp_path) as test_rig:
        yield test_rig


@pytest.fixture
def make_board():
    boards = []

    def make(**options):
        boards.append(virtual_board(**options))
        return boards[-1]

    yield make
    for board in boards:
        board.close()


@pytest.fixture
def socket(tmp_path):
    socket = Socket(tmp_path / "usb")
    yield socket
    socket.unplug()


@pytest.fixture
def sockets():
    """Makes ZeroMQ sockets on loopback that give up after a while, and closes them."""
    context = zmq.Context()
    made = []

    def make(kind, port, bind=False):
        made.append(socket := context.socket(kind))
        socket.rcvtimeo, socket.sndhwm, socket.rcvhwm = 60_000, 0, 0
        (socket.bind if bind else socket.connect)(f"tcp://127.0.0.1:{port}")
        if kind == zmq.SUB:
            socket.subscribe(b"")
        return socket

    yield make
    context.destroy(0)


@pytest.fixture(params=["local", "libzmq"])
def receiver(request, monkeypatch):
    """Runs a test with each of the two ways of reading the data socket, in every process."""
    monkeypatch.setenv("RIGSTREAM_RECEIVER", request.param)


@pytest.fixture(scope="session")
def session():
    """Five minutes at 50 Hz, with 12 cues that each give 5%. It must not be changed."""
    return simulate()


@pytest.fixture(scope="session")
def saved(session, tmp_path_factory):
    return session.save(tmp_path_factory.mktemp("data") / "m1")

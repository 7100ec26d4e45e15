import os

import msgpack
import pytest
import zmq

import rigstream
from cable import Cable
from ports import free_address
from rigstream_protocols.bus.keys import AllowList, Key, add_key, create_keys
from rigstream_protocols.bus.sockets import client_socket
from support.rig import refusal, run, wait_until
from support.truth import assert_is_whole

SOURCE = "sim:photometry:rate=1000"


@pytest.fixture
def keys(rig):
    folder = rig.folder / "keys"
    assert run("keys", folder).returncode == 0
    rig.key = folder / "control.key"
    return folder


def test_listening_beyond_this_machine_needs_keys_or_consent():
    message = refusal("acquire", SOURCE, "--listen", "0.0.0.0:5750")
    assert "--key" in message and "--insecure" in message


def test_keys_are_private_and_never_overwritten(keys):
    before = {path: path.read_bytes() for path in keys.iterdir()}
    assert "never overwritten" in refusal("keys", keys)
    assert "already has" in refusal("keys", keys, "--add", "view")
    assert "letters" in refusal("keys", keys, "--add", "../up")
    assert {path: path.read_bytes() for path in keys.iterdir()} == before
    assert os.name != "posix" or {path.stat().st_mode & 0o777 for path in keys.glob("*.key")} == {
        0o600
    }


def test_a_viewing_key_receives_and_can_do_nothing_else(rig, keys):
    recorder = rig.record("--key", keys / "control.key")
    trigger = rig.start("trigger", "--event", "x", "--key", keys / "control.key")
    daemon = rig.acquire(SOURCE, "--key", keys / "rig.key", "--wait-for", "record,trigger")
    viewer = rig.connect(key=keys / "view.key", name="trigger")
    with viewer.subscribe(past=60) as subscription:
        assert any(isinstance(item, rigstream.Block) for item in subscription)
    for attempt in (
        lambda: viewer.mark("x", wait=True),
        lambda: viewer.publish("x", {}, wait=True),
        lambda: viewer.command("trigger", "arm"),
        lambda: viewer.command("acquire", "quit"),
    ):
        with pytest.raises(rigstream.Refused, match="may only view"):
            attempt()
    assert "control key" in refusal(
        "peth", "--event", "x", "--rig", rig.address, "--key", keys / "view.key"
    )
    assert rig.status()["refused"] == {"forbidden": 4}
    assert rig.client.command("trigger", "disarm") == {"armed": False}, "its name is still its own"
    rig.end()
    daemon.finishes(), trigger.finishes()
    recording = recorder.recording()
    assert_is_whole(recording, SOURCE)
    assert (list(recording.events), recording.results) == (["digital_1", "digital_2"], [])


def strangers_key(rig, keys):
    """Knows the rig's public key, but is not on its list."""
    path = rig.folder / "stranger.key"
    secret, public = zmq.curve_keypair()[1].decode(), Key.load(keys / "rig.key").rig.decode()
    path.write_text(f'secret = "{secret}"\nrig = "{public}"\n')
    return path


def test_a_wrong_key_is_told_what_to_check(rig, keys):
    rig.acquire(SOURCE, "--key", keys / "rig.key")
    other_rig = create_keys(rig.folder / "other")[1]
    for key, advice in (
        ([], "--key"),
        (["--key", other_rig], "made for this rig"),
        (["--key", strangers_key(rig, keys)], "allowed.toml"),
        (["--key", keys / "allowed.toml"], "no valid 'secret'"),
    ):
        assert advice in refusal("status", "--timeout", 30, "--rig", rig.address, *key)
        assert (
            advice
            in refusal("record", "--out", rig.folder, "--rig", rig.address, *key).splitlines()[-1]
        )
    assert "needs rig.key" in refusal(
        "acquire", SOURCE, "--key", keys / "view.key", "--listen", rig.address
    )


def test_a_tunnel_with_no_daemon_behind_it_yet_is_no_refusal(rig, keys):
    rig.callback((tunnel := Cable(near := free_address(), rig.address)).close)
    recorder = rig.command("record", "--out", "data", "--rig", near, "--key", rig.key)
    recorder.says("waiting for a rig")
    wait_until(lambda: tunnel.connections > 20)
    rig.acquire(SOURCE, "--key", keys / "rig.key", "--seconds", 1, "--wait-for", "record")
    assert [len(each.values()) for each in recorder.recording().streams.values()] == [1000]
    rig.acquire(SOURCE, "--key", keys / "rig.key")
    assert "--key" in refusal("status", "--timeout", 30, "--rig", near)


def test_a_key_for_a_rig_without_keys_is_told_so(rig, keys):
    rig.acquire(SOURCE)
    assert "started with --key" in refusal(
        "status", "--timeout", 30, "--rig", rig.address, "--key", rig.key
    )


def test_without_a_listed_key_neither_port_gives_anything(rig, keys):
    rig.acquire(SOURCE, "--key", keys / "rig.key")
    context, sockets = rig.enter_context(zmq.Context()), {}
    for name, key in (
        ("none", None),
        ("stranger", Key.load(strangers_key(rig, keys))),
        ("listed", Key.load(rig.key)),
    ):
        for kind, endpoint in ((zmq.SUB, rig.address.data), (zmq.DEALER, rig.address.control)):
            socket = sockets[name, kind] = rig.enter_context(context.socket(kind))
            socket.linger = 0
            if key:
                socket.curve_secretkey, socket.curve_publickey, socket.curve_serverkey = (
                    key.secret,
                    key.public,
                    key.rig,
                )
            if kind == zmq.SUB:
                socket.subscribe(b"")
            socket.connect(endpoint)
            if kind == zmq.DEALER and socket.poll(0, zmq.POLLOUT):
                socket.send(msgpack.packb({"v": 1, "id": 1, "op": "describe"}))
    wait_until(lambda: rig.status()["refused"].get("key", 0) >= 2)
    rig.runs_for(1)
    assert {name for name, socket in sockets.items() if socket.poll(0)} == {
        ("listed", zmq.SUB),
        ("listed", zmq.DEALER),
    }


def test_keys_are_added_and_revoked_while_the_daemon_runs(rig, keys):
    rig.acquire(SOURCE, "--key", keys / "rig.key")
    listed = (keys / "allowed.toml").read_text()
    assert run("keys", keys, "--add", "task", "--role", "control").returncode == 0
    task = rig.connect(key=keys / "task.key")
    assert task.mark("x", wait=True)
    (keys / "allowed.toml").write_text(listed)

    def refused():
        try:
            task.mark("x", wait=True)
        except rigstream.Refused as error:
            return "allow" in str(error)

    wait_until(refused)
    (keys / "allowed.toml").write_text("[broken")
    rig.runs_for(1)
    assert rig.client.mark("still admitted", wait=True)


def test_a_revoked_key_loses_its_data_connection_and_nobody_else_does(rig, keys):
    rig.acquire(SOURCE, "--key", keys / "rig.key", "--history", 0)
    listed = (keys / "allowed.toml").read_text()
    guest = Key.load(add_key(keys, "guest", "view"))
    staying = rig.client.subscribe(kinds="samples")
    socket = rig.enter_context(client_socket(zmq.SUB, rig.address, guest))
    monitor = rig.enter_context(socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
    rig.callback(socket.disable_monitor)
    socket.subscribe(b"samples/")
    socket.connect(rig.address.data)
    assert socket.poll(30_000)
    (keys / "allowed.toml").write_text(listed)
    assert monitor.poll(10_000)
    while socket.poll(100):
        socket.recv()
    rig.runs_for(0.5)
    assert not socket.poll(0)
    rig.end()
    items = list(staying)
    assert {type(item).__name__ for item in items} == {"Start", "Block", "End"}
    assert not any(getattr(item, "repaired", False) for item in items)


def test_a_list_that_is_empty_only_while_it_is_saved_revokes_nothing(tmp_path):
    own, control, _ = map(Key.load, create_keys(tmp_path))
    allowed, path = AllowList(own), tmp_path / "allowed.toml"
    for text in ("", path.read_text()):
        path.write_text(text)
        allowed.refresh()
        assert allowed.holder(control.public).rights == "control"
    path.write_text("")
    wait_until(lambda: allowed.refresh() or allowed.holder(control.public) is None)

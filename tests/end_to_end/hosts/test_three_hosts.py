"""A rig across network namespaces of its own. Needs root, iproute2 and nftables."""

import json
import os
import subprocess
import sys

import pytest

from support.rig import run, wait_until
from support.truth import assert_is_whole, stream_files

pytestmark = pytest.mark.hosts
SOURCE = "sim:ephys:channels=16"
HOSTS = {"rig": "10.77.0.1", "store": "10.77.0.2", "desk": "10.77.0.3"}
ADDRESS = HOSTS["rig"] + ":5750"
DESK_CLOCK_AHEAD = 86_400


def system(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


class Lab:
    """Three hosts on a switch. No link leads out of these namespaces."""

    def __init__(self, rig):
        self.rig = rig
        self.spaces = {name: f"rigstream{os.getpid()}{name}" for name in ("switch", *HOSTS)}
        for space in self.spaces.values():
            system("ip", "netns", "add", space)
            rig.callback(system, "ip", "netns", "delete", space)
        self.ip("switch", "link add name hub up type bridge")
        for host, address in HOSTS.items():
            far_end = f"name wire netns {self.spaces[host]}"
            self.ip(
                "switch",
                f"link add name {host} up master hub type veth peer {far_end}",
            )
            self.ip(host, f"address add {address}/24 dev wire")
            self.ip(host, "link set wire gso_max_segs 1 up")  # so that loss hits single packets
            self.ip(host, "link set lo up")

    def ip(self, host, words):
        system("ip", "-n", self.spaces[host], *words.split())

    def nft(self, host, *arguments, **options):
        return system("ip", "netns", "exec", self.spaces[host], "nft", *arguments, **options)

    def drop(self, percent):
        """Of what each host receives from the others."""
        chance = "" if percent == 100 else f"numgen random mod 100 < {percent}"
        chain = f'type filter hook input priority 0; iifname "wire" {chance} counter drop;'
        for host in HOSTS:
            self.nft(
                host,
                "-f",
                "-",
                input=f"flush ruleset\ntable ip faults {{\nchain wire {{\n{chain}\n}}\n}}\n",
            )

    def dropped(self, host):
        return int(self.nft(host, "list", "ruleset").split("counter packets ")[1].split()[0])

    def prefix(self, host):
        # The desk has a clock of its own, as a real second machine would.
        own_clock = ["unshare", "--time", "--monotonic", DESK_CLOCK_AHEAD] if host == "desk" else []
        return ["ip", "netns", "exec", self.spaces[host], *own_clock, sys.executable]

    def start(self, host, *arguments, key="control"):
        where = ["--listen", "0.0.0.0:5750"] if arguments[0] == "acquire" else ["--rig", ADDRESS]
        keyed = ["--key", f"keys/{key}.key"] if key else []
        return self.rig.spawn(*self.prefix(host), "-m", "rigstream", *arguments, *where, *keyed)

    def status(self):
        return json.loads(self.start("rig", "status", "--json", "--timeout", 30).finishes().out)

    def runs_for(self, seconds):
        target = self.status()["uptime"] + seconds
        wait_until(lambda: self.status()["uptime"] >= target)

    def caught_up(self):
        members = [member for member in self.status()["members"] if member["kind"] == "service"]
        return all(member["state"] == "live" and member["lag"] < 1 for member in members)


@pytest.fixture
def lab(rig):
    assert run("keys", rig.folder / "keys").returncode == 0
    return Lab(rig)


def test_nothing_is_lost_through_a_partition_and_packet_loss(lab, rig):
    recorders = [
        lab.start("store", "record", "--out", "far"),
        lab.start("rig", "record", "--out", "near", "--name", "near"),
    ]
    peth = lab.start("desk", "peth", "--event", "ttl_1", "--out", "live.json")
    daemon = lab.start("rig", "acquire", SOURCE, "--wait-for", "record,near,peth", key="rig")
    wait_until(lambda: lab.status()["streams"][0]["samples"] > 60_000)

    lab.drop(100)
    lab.runs_for(10)
    recorders[0].says("the daemon is silent"), peth.says("the daemon is silent")
    lab.drop(5)
    lab.runs_for(15)
    assert min(lab.dropped(host) for host in HOSTS) > 20
    lab.drop(0)
    wait_until(lab.caught_up)
    lab.start("desk", "command", "acquire", "quit").finishes()
    daemon.finishes(), peth.finishes()

    far, near = (recorder.recording() for recorder in recorders)
    assert_is_whole(far, SOURCE)
    assert f"ended after {len(far.streams['ephys'])} samples" in daemon.err
    assert stream_files(far) == stream_files(near)
    assert (
        run("peth", far.path, "--event", "ttl_1", "--out", rig.folder / "file.json").returncode == 0
    )
    assert (rig.folder / "live.json").read_text() == (rig.folder / "file.json").read_text()


def test_no_key_or_a_wrong_key_gets_nothing(lab, rig):
    assert run("keys", rig.folder / "keys/other").returncode == 0
    lab.start("rig", "acquire", SOURCE, key="rig").says("serving")
    for key in (None, "other/control"):
        refused = lab.start("store", "record", "--out", "stolen", key=key).finishes(1)
        assert "key" in refused.err.splitlines()[-1]
    assert list((rig.folder / "stolen").iterdir()) == []
    assert "ephys" in lab.start("store", "status", key="view").finishes().out


MARKER = f"""
import time, rigstream
with rigstream.connect("{ADDRESS}", key="keys/control.key") as rig:
    rig.status()
    for _ in range(50):
        time.sleep(0.05)
        rig.mark("moment", time.perf_counter_ns(), wait=True)
"""


def test_a_mark_from_a_machine_with_another_clock_lands_on_the_right_sample(lab, rig):
    recorder = lab.start("store", "record", "--out", "data")
    lab.start("rig", "acquire", SOURCE, "--wait-for", "record", key="rig")
    wait_until(lambda: lab.status()["streams"][0]["samples"] > 60_000)
    rig.spawn(*lab.prefix("desk"), "-c", MARKER).finishes()
    lab.start("desk", "command", "acquire", "quit").finishes()

    stream = recorder.recording().streams["ephys"]
    began = min(clock / 1e9 - sample / 30_000 for sample, clock in stream.clock_pairs)
    marks = stream.events["moment"].records
    errors = sorted(
        abs(mark.time - (mark.value / 1e9 - DESK_CLOCK_AHEAD - began)) for mark in marks
    )
    stated = sorted(mark.uncertainty for mark in marks)
    print(f"median error {errors[25]:.6f} s, worst {errors[-1]:.6f}; stated {stated[25]:.6f}")
    assert len(marks) == 50
    assert errors[25] <= stated[25] + 0.5 / 30_000

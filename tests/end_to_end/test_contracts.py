"""The wire's types: mypy holds the code to them, and a live rig's messages fit them."""

import re
import sys
import types
import typing
from collections import defaultdict
from functools import cache

import typing_extensions
from pydantic import ConfigDict, Strict, TypeAdapter

from ports import free_address
from rigstream_protocols.bus.link import Link
from rigstream_protocols.wire import codec, health, posts, requests, status
from support.rig import PROJECT, wait_until

MISSPELT = """
from rigstream_protocols.wire.health import RecorderHealth, TriggerHealth, read_health
from rigstream_protocols.wire.posts import Post, PostOutcome
from rigstream_protocols.wire.requests import StatusReply

def use(reply: StatusReply, outcome: PostOutcome) -> None:
    status = reply["status"]
    status["history"]["seconds"], status["members"][0]["clock"]["drift"]
    status["histroy"]  # wrong
    status["streams"][0]["lost"]  # wrong
    member = status["members"][0]
    member["health"]["fired"] + 1  # wrong
    if trigger := read_health(member, TriggerHealth):
        trigger["fired"] + 1
        trigger["armd"]  # wrong
    if recorder := read_health(member, RecorderHealth):
        recorder["armed"]  # wrong
    good: Post = {"kind": "event", "name": "reward", "sample": 3}
    bad: Post = {"kind": "event", "name": "reward", "sampel": 3}  # wrong
    outcome["events"][0]["tim"]  # wrong
"""


def test_a_misspelt_key_fails_mypy(rig):
    (rig.folder / "misspelt.py").write_text(MISSPELT)
    # Only the wire is read, since NumPy's own types take mypy many seconds.
    (rig.folder / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {PROJECT / 'protocols'}\nno_site_packages = True\n"
        "ignore_missing_imports = True\nfollow_imports = silent\n"
    )
    said = rig.spawn(sys.executable, "-m", "mypy", "misspelt.py").finishes(1).out
    wrong = {n for n, line in enumerate(MISSPELT.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(n) for n in re.findall(r"^misspelt.py:(\d+): error", said, re.M)} == wrong, said


@cache
def exact(hint):
    """`hint` for pydantic, which takes only typing_extensions' TypedDict, with no other keys."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if typing.is_typeddict(hint):
        keys = {k: exact(t) for k, t in typing.get_type_hints(hint, include_extras=True).items()}
        made = typing_extensions.TypedDict(hint.__name__, keys, total=hint.__total__)
        made.__pydantic_config__ = ConfigDict(extra="forbid")
        return made
    if origin in (None, typing.Literal):
        is_plain = hint in (bool, int, float, str, bytes)
        return typing.Annotated[hint, Strict()] if is_plain else hint
    parts = tuple(map(exact, parts))
    if origin is types.UnionType:
        origin = typing.Union
    return origin[parts if len(parts) > 1 else parts[0]]


def check(hint, values):
    assert values, f"no {hint} was seen"
    TypeAdapter(list[exact(hint)]).validate_python(list(values))


def without(fields, *keys):
    return {key: fields[key] for key in fields if key not in ("v", "id", "ok", "op", *keys)}


def test_a_live_rigs_messages_have_exactly_the_keys_and_types_that_are_declared(rig, monkeypatch):
    sent, replies, ops = defaultdict(list), defaultdict(list), {}
    pack, receive = Link._pack, Link._receive

    def packing(link, number, op, fields):
        ops[link.id, number] = op
        sent[op].append(codec.unpack(packed := pack(link, number, op, fields)))
        return packed

    def receiving(link, packed):
        fields = codec.unpack(packed)
        replies[fields.get("op") or ops[link.id, fields["id"]] + " reply"].append(fields)
        receive(link, packed)

    monkeypatch.setattr(Link, "_pack", packing)
    monkeypatch.setattr(Link, "_receive", receiving)
    rig.acquire("sim=sim:photometry", "board=board:virtual")
    rig.record("--standby")
    rig.start("peth", "--event", "cue", "--stream", "sim")
    rig.start("trigger", "--event", "cue", "--stream", "sim", "--output", "event:stim", "--arm")
    rig.start("bridge", "--text", free_address().port)
    seen = []

    def is_at_work():
        rig.client.mark("cue", wait=True)
        return rig.health("trigger")["latency"] and rig.health("peth") and rig.health("bridge")

    wait_until(is_at_work)
    rig.health("record"), seen.append(rig.status())
    answers = [
        rig.client.command("record", "start"),
        rig.client.command("record", "note", text="a"),
    ]
    seen.append(rig.status())
    answers += [rig.client.command("record", "stop")]
    next(item for item in rig.client.subscribe(past=60) if getattr(item, "repaired", False))
    rig.client.publish("mine", {"a": 1}, wait=True), rig.client.results()
    with rig.client.derive("sim", "mine", "x") as stream:
        stream.write(0, [1]), stream.mark("peak", 0)
    rig.callback((service := Link(rig.address, "own", kind="service")).close)
    service.status(30)
    rig.client._link.request("command", service="own", command="go", args={}, expires=2**61)
    wait_until(lambda: service.commands)
    monkeypatch.undo()

    check(status.AddressedStatus, seen)
    check(requests.RecorderAnswer, answers)
    check(requests.HeartbeatRequest, [without(each) for each in sent["heartbeat"]])
    check(requests.CommandRequest, [without(each, "client") for each in sent["command"]])
    check(requests.ForwardedCommand, [without(each) for each in replies["command"]])
    for op in ("heartbeat", "status", "describe", "seek", "history", "latest", "post"):
        kind = getattr(requests, f"{op.title()}Reply")
        check(kind, [without(each) for each in replies[f"{op} reply"] if each["ok"]])
    made = [without(p, "number", "clock", "timing") for each in sent["post"] for p in each["posts"]]
    assert {each["kind"] for each in made} == {"event", "result", "stream", "samples", "end"}
    check(posts.Post, made)
    members = [member for each in seen for member in each["members"]]
    for role, kind in (
        (health.Role.RECORDER, health.RecorderHealth),
        (health.Role.PETH, health.PethHealth),
        (health.Role.TRIGGER, health.TriggerHealth),
        (health.Role.BRIDGE, health.Health),
    ):
        check(kind, [each["health"] for each in members if each["role"] == role])
    runs = {each["name"]: each for each in seen[-1]["streams"]}
    check(health.BoardHealth, [runs["board"]["health"]])
    check(health.SourceHealth, [runs["sim"]["health"]])
    assert health.read_health(runs["board"], health.BoardHealth) == runs["board"]["health"]

"""Nothing that one client publishes, marks or reports harms a viewer."""

import numpy as np
import pytest

import rigstream
from rigstream.gui.viewer.data.base import MOST_RESULTS
from rigstream.gui.viewer.data.lanes import LINE, MARK, Lanes
from rigstream_protocols.bus.link import Link
from rigstream_protocols.wire.values import Event
from support.odd_client import PLAIN, mark_oddly, publish_odd_results
from support.screen import panel, until

PETH = "peth", "--event", "digital_1", "--window", -0.1, 0.2
INFO = rigstream.StreamInfo("a", 10, (rigstream.Channel("x"),))


def goes_on(window):
    receiver, averages = window.context.receiver, panel(window, "Averages: peth of a")
    reached = receiver.live["a"].extent[1]
    trials = until(lambda: averages.result and averages.result["trials"])
    until(lambda: receiver.live["a"].extent[1] > reached and averages.result["trials"] > trials)
    assert window.banner.text().startswith("Live")


@pytest.fixture
def running(rig):
    rig.start(*PETH, "--stream", "a")
    rig.recorder = rig.record()
    sources = "a=sim:photometry", "b=sim:photometry"
    rig.acquire(*sources, "--speed", 5, "--wait-for", "peth,record")
    until(lambda: rig.health("peth").get("trials"))
    return rig


def test_odd_results_and_marks_stop_no_viewer_present_future_or_browsing(running, view):
    rig, present = running, view()
    goes_on(present)
    publish_odd_results(rig.client)
    real = present.context.data.results["peth", "peth"].data
    for key in ("stream", "trials", "warnings", "settings", "run"):
        rig.client.publish(key + "!", real | {key: np.array([0, 1, 1])})
    mark_oddly(rig.client, "a")
    until(lambda: "last" in present.context.data.traces["a"].lanes.kinds())
    until(lambda: "Skipped the result 'settings' of 'test'" in present.message.text())
    until(
        lambda: (
            "cannot be drawn: the result['warnings'] must be a list"
            in panel(present, "Averages: test warnings! of a").notice.text()
        )
    )
    odd = panel(present, "Averages: test trials! of a")
    until(lambda: odd.result or odd.notice.text())
    goes_on(present)
    goes_on(view())
    assert rig.member("view")["state"] == "live"

    rig.end()
    stored = view(path=rig.recorder.recording().path)
    until(lambda: panel(stored, "Averages: peth of a").cells)
    assert stored.context.data.peths["peth"].stream == "a"
    kinds = stored.context.data.traces["a"].lanes.kinds()
    assert kinds["spike"] == kinds["analog_1_clipping"] == MARK


def test_one_clients_many_results_leave_room_for_peths(rig, view):
    rig.acquire("sim:photometry", "--speed", 5)
    window = view()
    for number in range(MOST_RESULTS + 1):
        rig.client.publish(f"cell {number}", {"kind": "average"}, wait=True)
    until(lambda: f"Skipped the result 'cell {MOST_RESULTS}'" in window.message.text())
    rig.start(*PETH)
    until(lambda: panel(window, "Averages: peth").cells)
    assert len(window.context.data.results) == MOST_RESULTS


@pytest.mark.parametrize(
    ("kind", "sign"), [("service", "recording"), ("service", "armed"), ("client", "recording")]
)
def test_odd_health_freezes_no_control_and_no_alarm(rig, view, kind, sign):
    rig.acquire("sim:photometry"), (recorder := rig.record())
    window = view()
    until(lambda: "REC" in window.recording.state.text())
    keys = "rules", "path", "subject", "seconds", "duration", "free_bytes", "seconds_left"
    keys += "out", "fallback", "alarm", "state"
    links = [Link(rig.address, f"odd{n}", None, kind) for n in range(len(PLAIN))]
    for link, value in zip(links, PLAIN, strict=True):
        rig.callback(link.close)
        link.health = {sign: True} | dict.fromkeys(keys, value)
        link.health |= {"summary": "here"}

    def members():
        return {each["name"]: each["health"] for each in window.context.receiver.status["members"]}

    until(lambda: sum(each.get("summary") == "here" for each in members().values()) == len(PLAIN))
    window.refresh()  # a fault in any part of it fails the test
    said = " ".join(each.text for each in window.banner.alarms)
    assert ("its health has an unusable" in said) == (kind == "service")
    for link in links:
        link.close()
    recorder.kill()
    until(lambda: any("'record' is DEAD" in each.text for each in window.banner.alarms))
    assert kind == "service" or len(window.banner.alarms) == 1


def test_a_trigger_that_says_oddly_that_it_is_armed_shows_as_armed(rig, view):
    rig.acquire("sim:photometry")
    window = view()
    rig.callback((link := Link(rig.address, "laser", None, "service")).close)
    link.health = {"armed": "yes"}
    until(lambda: window.stimulus.state.isVisible() and window.stimulus.state.text() == "ARMED")


def test_a_flood_of_names_displaces_no_line_and_loses_no_stored_mark():
    live, stored = Lanes(0, 60), Lanes(0)
    for lanes in (live, stored):
        lanes.add(Event(INFO, "ttl_1", 0, origin="script"))
        lanes.add(Event(INFO, "ttl_1", 1, "rising"))
        for number in range(2000):
            lanes.add(Event(INFO, f"trial {number}", 2 + number, origin="script"))
        assert lanes.kinds()["ttl_1"] == LINE
    drawn = stored.between(0, 1000)
    assert len(drawn) < 300 and sum(len(each.starts) for each in drawn) == 2002
    assert stored.edges("trial 1999", False, 0, 1000).tolist() == [200.1]

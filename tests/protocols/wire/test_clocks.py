import numpy as np
import pytest

from rigstream_protocols.wire.clocks import Exchange, HostClock, SampleClock
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_services.acquisition.sources.live import RateCheck


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("drift", [0, 40e-6, -80e-6])
def test_a_remote_clock_is_found_within_its_stated_uncertainty(seed, drift):
    random, clock = np.random.default_rng(seed), HostClock()

    def remote(local):
        return round(7e14 + local * (1 + drift))

    for sent in range(0, 150 * 10**9, 5 * 10**8):
        # A LAN: a little slower one way than the other, and now and then held up for long.
        there, back = (
            np.array([150e3, 90e3]) + random.exponential(2e5, 2) + 2e7 * (random.random(2) < 0.1)
        )
        clock.add(Exchange(sent, remote(sent + there), round(sent + there + back)))
        later = sent + 4 * 10**8
        assert abs(clock.fit.remote(later) - remote(later)) / 1e9 <= clock.fit.uncertainty(later)
    assert clock.fit.uncertainty(later) < 0.0005
    assert clock.fit.drift == pytest.approx(drift, abs=3e-6)


@pytest.mark.parametrize("step", [0.01, -3600.0])
def test_a_clock_that_was_stopped_by_sleep_is_measured_afresh(step):
    clock = HostClock()
    for sent in range(0, 30 * 10**9, 5 * 10**8):
        clock.add(Exchange(sent, sent + 50_000, sent + 100_000))
    clock.add(Exchange(30 * 10**9, round((30 + step) * 1e9) + 10**6, 30 * 10**9 + 2 * 10**6))
    assert clock.offset / 1e9 == pytest.approx(step, abs=1e-6)


@pytest.mark.parametrize(("rate", "rows"), [(130.0, 1), (30_000.0, 300), (20.4992, 1)])
@pytest.mark.parametrize("drift", [0, 60e-6])
def test_the_sample_clock_sees_through_late_deliveries(rate, rows, drift):
    random, clock = np.random.default_rng(1), SampleClock(StreamInfo("s", rate, (Channel("x"),)))

    def taken(sample):
        return 3e12 + sample / (rate * (1 + drift)) * 1e9

    for last in range(rows - 1, round(200 * rate), rows):
        stall = 3e8 if 100 < last / rate < 103 else 0
        clock.add(last, round(taken(last) + random.exponential(5e5) + stall))
    fit = clock.fit()
    assert (1e9 / fit.period / rate - 1) == pytest.approx(drift, abs=1e-6)
    assert abs(fit.sample_at(round(taken(last + 5))) - (last + 5)) / rate < 5e-5


@pytest.mark.parametrize(
    ("taken", "warning"),
    [
        (lambda sample: sample / 30 + 0.4 * (sample >= 900), "0.40 s behind"),
        (lambda sample: sample / 29.9, "0.19 s behind"),
        (lambda sample: sample / 30.1, "0.19 s ahead"),
        (lambda sample: sample / 30.003, None),
    ],
)
def test_a_stream_that_nobody_counts_is_followed_when_it_slips(taken, warning):
    clock = SampleClock(StreamInfo("camera", 30, (Channel("x"),), metadata={"uncounted": True}))
    random, pace, warnings = np.random.default_rng(0), RateCheck(clock), [None]
    for sample in range(1800):
        clock.add(sample, round((taken(sample) + random.exponential(0.003)) * 1e9))
        warnings += filter(None, [pace.warning()])
        if sample in (1000, 1799):
            assert clock.fit().sample_at(round(taken(sample) * 1e9)) == pytest.approx(
                sample, abs=0.4
            )
    assert warnings[-1].startswith(warning) if warning else warnings == [None]

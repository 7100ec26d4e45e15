"""What the stages return, and what they leave alone."""

import copy
import types
import typing

import numpy as np
import pytest

import rigstream
from rigstream_services.analysis import summary
from rigstream_services.analysis.loading import load
from rigstream_services.analysis.pipeline import conventions_of
from rigstream_services.analysis.preprocessing import preprocess
from rigstream_services.analysis.presets import resolve
from rigstream_services.processing.trials import DROP_REASONS
from sessions import simulate
from support.offline import batch, site_of, summary_in, write_table


def broken(folder, **events):
    session = simulate(120, cues=5, per_minute=6)
    session.signal[4000:4100] = session.signal[4000]
    return session.save(folder, **events)


@pytest.mark.parametrize("preset", ["default", "guppy", "fp3002", "pyphotometry"])
@pytest.mark.parametrize(
    "more", [{"quality_check": False}, {"artifact": "30:35", "artifact_mode": "join"}]
)
def test_preprocessing_leaves_its_input_as_it_was(tmp_path, preset, more):
    conventions = conventions_of(resolve({"preset": preset} | more))
    (site,) = load([broken(tmp_path)], conventions).sites
    before = copy.deepcopy(vars(site))
    corrected, _ = preprocess(site, conventions)
    assert np.isfinite(corrected.dff).any()
    np.testing.assert_equal(vars(site), before)


def check_type(value, kind):
    """A value from JSON has exactly the keys and the types that are declared."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if typing.is_typeddict(kind):
        declared = typing.get_type_hints(kind)
        assert kind.__required_keys__ <= value.keys() <= declared.keys(), kind
        for key, each in value.items():
            check_type(each, declared[key])
    elif origin in (list, dict):
        assert type(value) is origin
        for each in value.values() if origin is dict else value:
            check_type(each, arguments[-1])
    elif origin is types.UnionType:
        assert isinstance(value, kind)
    elif origin is typing.Literal:
        assert value in arguments
    else:
        assert type(value) is kind or (kind is float and value is None)


def test_summaries_are_as_their_types_say(tmp_path):
    for name in "abc":
        broken(tmp_path / name)
    (tmp_path / "g.csv").write_text("recording,animal\na,a\nb,b\nc,c\n")
    speed = write_table(tmp_path / "speed.csv", time=np.arange(120), speed=np.arange(120) % 7)
    outcomes = batch(
        group_table=tmp_path / "g.csv",
        out=tmp_path / "out",
        signal=["NAc_470", "NAc_405"],
        control=["NAc_405", "NAc_470"],
        site=["x", "y"],
        measure="both",
        epoch="10:50",
        covariate=str(speed),
        time_bin=10,
        significance=True,
        resamples=100,
        cross_correlation=True,
    )
    one, group = (summary_in(outcomes[name].folder) for name in ("a", "groups/all"))
    assert all(one["sites"]["x"].values()) and one["cross_correlations"] and all(group.values())
    check_type(one, summary.RecordingSummary)
    check_type(group, summary.GroupSummary)
    with pytest.raises(AssertionError):
        check_type(one | {"warning": []}, summary.RecordingSummary)


def test_each_dropped_trial_has_one_of_the_shared_reasons(tmp_path):
    folder = broken(tmp_path, cue=[0.2, 20, 21, 41, 79, 500])
    cue = site_of(folder, artifact="40:42", burst=2).events["cue"]
    kinds = [each.kind for each in cue.dropped]
    assert kinds == ["before the start", "hold-off", "artifact", "flat", "unfinished"]
    assert {*kinds} <= {*DROP_REASONS}
    joined = site_of(folder, folder, zero_start=True).events["cue"].dropped
    assert {each.kind for each in joined if "outside part 2" in each.reason} == {*kinds[::4]}


def test_frames_beyond_the_end_give_a_partial_trial_with_guppys_preset(tmp_path):
    folder = simulate(60, cues=2).save(tmp_path, cue=[30, 59])
    cue = site_of(folder, preset="guppy", frames=(250, 500)).events["cue"]
    assert np.isnan(cue.trials).sum(axis=1).tolist() == [0, 451]


def test_a_peak_window_may_end_with_the_window_though_the_rate_is_not_quite_whole(tmp_path):
    session = simulate(60, cues=2, rate=50.00000005)
    found = rigstream.analyze(session.save(tmp_path), peak_window="5:10")
    assert np.isfinite(found.sites["NAc"].events["cue"].windows[0].area).all()

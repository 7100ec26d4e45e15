import pytest

from rigstream import RigstreamError
from rigstream_services.peth import saved
from rigstream_services.peth.settings import PethSettings

INI = """[plot]
histogram_type = channels
channels_per_plot = 2

[processing]
sampling_rate = 30000
ttl_trigger_channel = 3
roi_before = -0.01
roi_after = 0.03
spike_nthreshold = 3e-05
spike_nthreshold_channels = 3e-05,4.5e-05,0.00012
disabled_channels = 1-4, 17
"""
MEANT = {
    "view": "channels",
    "group": 2,
    "event": ["ttl_3"],
    "window": (-0.01, 0.03),
    "threshold": 30,
    "thresholds": "30, 45, 120",
    "disabled": "1-4, 17",
}


def from_file(path, **given):
    return saved.with_saved(PethSettings(settings=path, **given)).of_analysis()


@pytest.mark.parametrize(
    "content",
    [
        INI.encode(),
        INI.replace("\n", "\r\n").encode("utf-16"),
        ("Rig 2\n" + INI.upper().replace(" = ", ": ")).encode("utf-8-sig"),
        INI.replace("= 3\n", "= 3  ; the laser\n").replace("-0.01", "-0,01").encode(),
    ],
)
def test_opeths_file_loads_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.ini").write_bytes(content)
    assert from_file(tmp_path / "a.ini") == PethSettings(**MEANT).of_analysis()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[other]\nx = 1", "none of OPETH's"),
        (INI.replace("= 3e-05\n", "= 30\n"), "in volts"),
        (INI.replace("0.03\n", "soon\n"), "roi_after must be a number"),
        (INI.replace("0.03\n", "-0.03\n"), "must end after"),
        (INI + "roi_after = 1", "twice"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "a.ini").write_text(content)
    with pytest.raises(RigstreamError, match=cause):
        from_file(tmp_path / "a.ini")


def test_what_is_given_outranks_the_file_even_at_its_default(tmp_path):
    (tmp_path / "a.ini").write_text(INI)
    given = {"group": 4, "threshold": 80, "condition": ["off = ttl_1 falling"]}
    wanted = PethSettings(**MEANT | given | {"thresholds": "", "event": []})
    assert from_file(tmp_path / "a.ini", **given) == wanted.of_analysis()


def test_each_subject_gets_back_its_own_settings(tmp_path):
    subjects = ["m 1", "m_1", "../m/1", "CON", "Mäuschen"]
    own = [
        PethSettings(**MEANT | {"messages": f'"{name}"\\'}, subject=name, settings_folder=tmp_path)
        for name in subjects
    ]
    for settings in own:
        saved.save(settings, saved.file_of(settings.subject, settings))
    assert len(list(tmp_path.iterdir())) == len(subjects)
    for settings in own:
        asked = PethSettings(subject=settings.subject.upper(), settings_folder=tmp_path)
        assert saved.with_saved(asked).of_analysis() == settings.of_analysis()


def test_saving_never_replaces_another_kind_of_file(tmp_path):
    (tmp_path / "rig.toml").write_text("[record]")
    with pytest.raises(RigstreamError, match="did not save it"):
        saved.save(PethSettings(**MEANT), tmp_path / "rig.toml")
    assert (tmp_path / "rig.toml").read_text() == "[record]"


def test_typed_changes_become_settings():
    typed = {
        "window": "-0.1, 0.2",
        "event": "a,b",
        "Merge": "false",
        "threshold": "auto",
        "disabled": "",
    }
    wanted = {
        "window": (-0.1, 0.2),
        "event": ["a", "b"],
        "merge": False,
        "threshold": None,
        "disabled": "",
    }
    assert saved.changed(PethSettings(**MEANT), typed) == PethSettings(**MEANT | wanted)


def test_the_clearer_names_work_in_commands_and_files_and_the_old_ones_are_stored(tmp_path):
    given = {"channel-groups": "1-2; 3-4", "spikes_from": "source"}
    settings = saved.changed(PethSettings(event="e"), given)
    assert (settings.groups, settings.spikes) == ("1-2; 3-4", "source")
    saved.save(settings, tmp_path / "own.toml")
    assert 'groups = "1-2; 3-4"' in (tmp_path / "own.toml").read_text().splitlines()
    (tmp_path / "typed.toml").write_text('photodetector = "ADC1"\ncarrier = 211')
    assert saved.loaded(settings, tmp_path / "typed.toml").detector == ["ADC1"]

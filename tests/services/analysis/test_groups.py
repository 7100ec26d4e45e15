"""Averages over animals, from a table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rigstream
from sessions import PEAK_LAG, simulate
from support.offline import batch, rows_of, summary_in

# Recording, animal, condition, day, rate, trials and size. Animal a has most sessions and trials.
SESSIONS = [
    ("a1", "a", "saline", 2, 50, 8, 8), ("a2", "a", "saline", 10, 50, 8, 10),
    ("b1", "b", "saline", 2, 20, 3, 3), ("c1", "c", "saline", 2, 31, 3, 6),
    ("a3", "a", "drug", 11, 50, 3, 7), ("b2", "b", "drug", 11, 20, 3, 1),
    ("c2", "c", "drug", 11, 31, 3, 4),
]  # fmt: skip


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for seed, (name, *_, rate, cues, size) in enumerate(SESSIONS):
        simulate(150, rate, cues, size, noise=0.02, seed=seed).save(folder / name)
    rows = [("Recording", "Animal", "Condition", "Day"), *(each[:4] for each in SESSIONS)]
    (folder / "groups.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return folder / "groups.csv"


@pytest.fixture(scope="module")
def out(table):
    batch(groups=table, out=table.parent / "out", compare="saline,drug", bin_trials=4)
    return table.parent / "out"


def curve(out, **wanted):
    wanted = {"day": "all days", "trials": "all"} | wanted
    rows = [r for r in rows_of(out / "groups/all/psth.csv") if wanted.items() <= r.items()]
    return (
        np.array([float(r[key] or "nan") for r in rows]) for key in ("lag_s", "mean", "sem", "n")
    )


def test_each_animal_counts_once_and_rates_are_matched_by_time(out):
    lags, mean, sem, n = curve(out, condition="saline")
    assert set(n) == {3}
    assert lags[mean.argmax()] == pytest.approx(PEAK_LAG, abs=0.03)
    assert mean.max() == pytest.approx(np.mean([9, 3, 6]), rel=0.02)
    assert sem[mean.argmax()] == pytest.approx(stats.sem([9, 3, 6]), rel=0.03)


def test_days_and_bins_have_their_own_animals(out):
    _, mean, _, n = curve(out, condition="saline", day="10")
    assert (set(n), mean.max()) == ({1}, pytest.approx(10, rel=0.02))
    _, _, sem, n = curve(out, condition="saline", trials="trials 1 to 3")
    assert (set(n), sem.max()) == ({2}, pytest.approx(stats.sem([3, 6]), rel=0.03))


def test_the_same_animals_are_compared_with_themselves(out):
    (test,) = summary_in(out / "groups/all")["significance"]
    assert (test["of"], test["n"]) == ("saline - drug (paired)", [3])
    assert any(start < PEAK_LAG < end for start, end in test["stretches"])


def test_peaks_are_listed_by_animal(out):
    rows = rows_of(out / "groups/drug/windows_by_animal.csv")
    own = [
        r for r in rows if (r["day"], r["trials"], float(r["start_s"])) == ("all days", "all", 0)
    ]
    assert [row["animal"] for row in own] == ["a", "b", "c"]
    assert_allclose([float(row["peak"]) for row in own], [7, 1, 4], rtol=0.04)


def test_a_rerun_from_the_saved_run_skips_everything(out):
    assert {each.status for each in batch(settings=out / "run.toml", out=out).values()} == {
        "skipped"
    }


def test_a_spreadsheets_table_with_a_missing_recording_still_gives_a_report(table, tmp_path):
    text = (
        "Cohort 3\r\nFile;Mouse;Day;Trim;Weight\r\n{0}a1;é;2;0,5;21\r\n{0}a2;é;10;;22\r\nx;b;2;;20"
    )
    (edited := tmp_path / "g.csv").write_bytes(text.format(f"{table.parent}/").encode("cp1252"))
    batch(groups=edited, out=tmp_path)
    assert summary_in(tmp_path / "a1")["sites"]["NAc"]["start"] == 0.5
    summary = summary_in(tmp_path / "groups/all")
    assert [each["animal"] for each in summary["members"]] == ["é", "é"]
    assert summary["warnings"] == ["these failed, and are not in it: x"]


def test_a_groups_windows_reach_no_further_than_its_recordings(table, tmp_path):
    (tmp_path / "g.csv").write_text(f"recording,animal,window\n{table.parent / 'a1'},a,-2 1")

    def windows(**settings):
        batch(groups=tmp_path / "g.csv", out=tmp_path, **settings)
        own = summary_in(tmp_path / "a1")["sites"]["NAc"]["events"]["cue"]["windows"]
        both = own, summary_in(tmp_path / "groups/all")["windows"]
        return ([(w["start"], w["end"], w["area"]) for w in each] for each in both)

    own, pooled = windows()
    assert_allclose(pooled, own)
    own, pooled = windows(peak_window=["0:1", "0:3"])
    assert pooled == [pytest.approx(own[0]), (0, 3, None)]


def test_a_group_has_its_figures(table, tmp_path):
    rows = "\n".join(f"{table.parent / name},{name[0]},{name[1]},no" for name in ("a1", "a2", "b1"))
    (tmp_path / "g.csv").write_text(f"recording,animal,day,figures\n{rows}")
    folder = batch(groups=tmp_path / "g.csv", out=tmp_path, figures=True)["groups/all"].folder
    names = {path.stem.removeprefix("NAc_") for path in folder.glob("figures/*.svg")}
    assert names >= {"cue_psth", "cue_all_heat_map_by_day", "cue_peak_and_area", "whole_recordings"}
    assert (folder / "report.html").read_text("utf-8").count("<img") == len(names)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("recording,day\na1,1", "needs the columns 'recording' and 'animal'"),
        ("recording,animal\na1,M1\na2,m1", "'M1' and also 'm1'"),
        ("recording,animal,day\na1,m1,2\na2,m2,2.0", "'2' and also '2.0'"),
        ("recording,animal\na1,m1\na2,", "line 3: it needs a recording and an animal"),
        ("recording,animal,trim\na1,m1,soon", "a1: 'trim'"),
    ],
)
def test_a_faulty_table_is_explained_before_any_work(tmp_path, text, complaint):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(rigstream.RigstreamError, match=complaint):
        batch(groups=tmp_path / "g.csv", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_folder_of_a_renamed_condition_is_said_to_be_old(table, tmp_path):
    for name in ("dgur", "drug"):
        rows = f"{table.parent / 'b1'},b,saline\n{table.parent / 'b2'},b,{name}"
        (tmp_path / "g.csv").write_text(f"recording,animal,condition\n{rows}")
        warnings = batch(groups=tmp_path / "g.csv", out=tmp_path)["groups/all"].warnings
        assert any("groups/dgur is from an earlier run" in w for w in warnings) == (name == "drug")

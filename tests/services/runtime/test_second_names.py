"""A setting with two names takes either, refuses both, and is stored under the older one."""

import tomllib
from typing import Annotated

import pytest
import typer
from pydantic import Field
from typer.testing import CliRunner

import rigstream
from rigstream.cli._flags import with_flags
from rigstream_services.analysis.planning import plan
from rigstream_services.runtime.command_lines import command_line
from rigstream_services.runtime.settings import BadSetting, Flag, Names, Settings


class Example(Settings):
    size: Annotated[int, Flag("N", also="pool_size")] = Field(3, ge=1, description="How many.")
    tag: Annotated[Names, Flag(also="label")] = Field([], description="Repeatable.")
    on: Annotated[bool, Flag(also="enabled")] = Field(True, description="Whether.")


def invoked(*flags):
    app, got = typer.Typer(add_completion=False), []
    app.command()(with_flags(Example)(got.append))
    printed = CliRunner().invoke(app, flags, catch_exceptions=False).output
    return got[0] if got else " ".join(printed.replace("│", " ").split())


def test_either_name_gives_the_same_settings_and_the_older_is_stored():
    old = invoked("--size", "5", "--tag", "a", "--tag", "b", "--no-on")
    new = invoked("--pool-size", "5", "--label", "a", "--label", "b", "--no-enabled")
    assert old == new == Example(pool_size=5, label=["a", "b"], enabled=False)
    assert new.model_dump(exclude_unset=True) == {"size": 5, "tag": ["a", "b"], "on": False}
    assert "--size=5" in command_line("example", new)
    assert invoked().model_fields_set == set()


def test_help_shows_the_clear_name_and_mentions_the_older():
    assert "--pool-size N How many. Its older name is --size." in invoked("--help")
    assert invoked("--help").count("--size") == 1


def test_both_names_are_refused_and_a_fault_is_reported_under_the_name_that_was_typed():
    with pytest.raises(BadSetting, match="--pool-size and --size are two names for one setting"):
        invoked("--size", "5", "--pool-size", "5")
    for flag in ("--size", "--pool-size"):
        with pytest.raises(BadSetting, match=f"^{flag}: input should be greater"):
            invoked(flag, "0")
    with pytest.raises(BadSetting, match="did you mean 'pool_size'"):
        Example.parse({"pool_sise": 1})


def test_one_name_outranks_the_other_from_a_lower_layer(saved, tmp_path):
    table, file = tmp_path / "g.csv", tmp_path / "s.toml"
    table.write_text(f"recording,animal,Transient method\n{saved},a,\n{saved},b,mad\n")
    file.write_text('group-table = "g.csv"\ntransient_method = "rise"\n')
    jobs = plan({"settings": file, "out": tmp_path}).jobs
    assert [job.method.detector for job in jobs] == ["rise", "mad"]
    assert plan({"settings": file, "out": tmp_path, "detector": "mad"}).method.detector == "mad"
    assert len(plan({"group_table": table, "out": tmp_path}).jobs) == 2
    (done,) = rigstream.analyze_batch(saved, out=tmp_path, transient_method="rise", figures=False)
    assert tomllib.loads((done.folder / "settings.toml").read_text("utf-8"))["detector"] == "rise"
    with pytest.raises(BadSetting, match=r"^'transient_method': input should be 'mad' or 'rise'"):
        rigstream.analyze(saved, transient_method="peak")

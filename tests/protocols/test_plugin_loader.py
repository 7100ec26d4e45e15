"""Finding plugins, and naming the broken ones."""

import subprocess
import sys

import pytest

from rigstream_protocols.plugins import PluginError, Plugins
from support.plugins import use_packages, write_package

GOOD = "def one(): return 1\nnumber = 3\n"


def function(found):
    if not callable(found):
        raise TypeError("it must be a function")
    return found


@pytest.fixture
def steps(tmp_path, monkeypatch):
    use_packages(tmp_path, monkeypatch)
    before = set(sys.modules)
    yield Plugins("step", function, built_in=["dff"])
    for name in set(sys.modules) - before:
        if name.startswith("lab_"):
            del sys.modules[name]


def test_names_are_listed_without_importing_and_only_what_is_asked_for_loads(steps, tmp_path):
    write_package(tmp_path, "lab_a", GOOD, steps={"one": "one"}, formats={"other": "one"})
    write_package(tmp_path, "lab_b", GOOD, steps={"two": "one"})
    assert steps.names() == ["one", "two"] and "lab_a" not in sys.modules
    assert steps.load("one")() == 1 and "lab_b" not in sys.modules
    with pytest.raises(PluginError, match=r"no step 'onw'; did you mean 'one'.*dff, one, two"):
        steps.load("onw")


@pytest.mark.parametrize(
    ("code", "name", "target", "cause"),
    [
        ("\nx = 1\nimport absent_driver", "bad", "one", "lab_b.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", "bad", "one", "lab_b.py, line 1: SystemExit: 3"),
        ("raise TypeError('no')", "bad", "one", "lab_b.py, line 1: TypeError: no"),
        ("def (", "bad", "one", "SyntaxError: invalid syntax (lab_b.py, line 1)"),
        (GOOD, "bad", "absent", "has no attribute 'absent'"),
        (GOOD, "bad", "number", "lab_b:number is no step: it must be a function"),
        (GOOD, "dff", "one", "a built-in step has that name"),
        (GOOD, "My Step", "one", "a name is a lower-case letter"),
    ],
)
def test_a_broken_plugin_is_named_once_and_skipped(
    steps, tmp_path, caplog, code, name, target, cause
):
    write_package(tmp_path, "lab_a", GOOD, steps={"one": "one"})
    write_package(tmp_path, "lab_b", code, steps={name: target})
    assert list(steps.load_all()) == list(steps.load_all()) == ["one"]
    with pytest.raises(PluginError) as raised:
        steps.load(name)
    (warning,) = caplog.messages
    for text in (warning, str(raised.value)):
        assert f"the step plugin '{name}' (from lab_b 1.0)" in text and cause in text


def test_neither_of_two_plugins_with_one_name_is_chosen(steps, tmp_path, caplog):
    for package in ("lab_a", "lab_b"):
        write_package(tmp_path, package, GOOD, steps={"one": "one"})
    assert steps.load_all() == {}
    assert "(from lab_a 1.0 and lab_b 1.0) cannot be used: several" in caplog.text


def test_a_package_that_is_installed_twice_counts_once(steps, tmp_path, monkeypatch):
    for folder in (tmp_path, tmp_path / "again"):
        write_package(folder, "lab_a", GOOD, steps={"one": "one"})
    monkeypatch.syspath_prepend(tmp_path / "again")
    assert list(steps.load_all()) == ["one"]


def test_a_damaged_list_of_entry_points_hides_no_other_package(steps, tmp_path, caplog):
    write_package(tmp_path, "lab_a", GOOD, steps={"one": "one"})
    write_package(tmp_path, "lab_b", GOOD)
    (tmp_path / "lab_b-1.0.dist-info/entry_points.txt").write_text("[rigstream.steps]\nhalf a li")
    assert list(steps.load_all()) == ["one"]
    assert "the plugins of lab_b are skipped" in caplog.text


def test_a_program_that_uses_no_plugin_does_not_pay_for_finding_them():
    code = (
        "import sys; from rigstream_protocols.plugins import Plugins; Plugins('step', print); "
        "sys.exit('importlib.metadata' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

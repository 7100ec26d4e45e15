"""`analyze` and its results, as a notebook and an editor see them."""

import inspect
import pickle
import pydoc
import subprocess
import sys

import numpy as np
import pytest

import rigstream
from rigstream_services.analysis.settings import AnalyzeSettings, Method
from support.rig import PROJECT


@pytest.mark.parametrize(
    ("function", "model"), [("analyze", Method), ("analyze_batch", AnalyzeSettings)]
)
def test_help_and_the_signature_show_every_setting(function, model):
    shown = inspect.signature(getattr(rigstream, function)).parameters
    page = " ".join(pydoc.plain(pydoc.render_doc(getattr(rigstream, function))).split())
    for name in {*model.model_fields, *model.second_names()} - {"paths", "out", "gui"}:
        field = model.field_named(name)
        default = 1 if name == "workers" else field.default
        assert shown[name].default == default
        assert f" {name} : default {default!r} " in page
        assert field.description in page


def test_what_editors_read_is_what_the_settings_say():
    script = [sys.executable, "-X", "utf8", PROJECT / "scripts/analysis_keywords.py"]
    fresh = subprocess.run(script, capture_output=True, encoding="utf-8", check=True).stdout
    stored = (PROJECT / "clients/rigstream/api/analysis_keywords.py").read_text("utf-8")
    assert stored == fresh, "run make docs"


def test_scripts_that_do_not_analyse_do_not_load_its_settings():
    check = "import sys, rigstream; rigstream.read; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert "rigstream.api.public" in loaded
    assert "rigstream_services.analysis.settings" not in loaded


def test_results_have_public_types_print_briefly_and_pickle(saved, tmp_path):
    original = rigstream.analyze(saved, burst=30)
    (outcome,) = rigstream.analyze_batch(saved, out=tmp_path, figures=False)
    found, copied = pickle.loads(pickle.dumps((original, outcome)))
    site = found.sites["NAc"]
    cue = site.events["cue"]
    parts = [found, site, site.transients, cue, cue.dropped[0], copied]
    names = ["Analysis", "Site", "Transients", "EventAverage", "DroppedTrial", "Outcome"]
    for part, name in zip(parts, names, strict=True):
        assert type(part) is getattr(rigstream, name)
        assert name in repr(part) and len(repr(part)) < 100
        assert "Attributes\n" in type(part).__doc__
    assert copied == outcome and found.summary == original.summary
    assert cue.dropped[0].kind == "hold-off"
    np.testing.assert_array_equal(cue.trials, original.sites["NAc"].events["cue"].trials)

import json

import numpy as np
import pytest

from rigstream import salt


def raster(described):
    values = np.zeros(described["shape"])
    for trial, columns in enumerate(described["spike_columns_per_trial"]):
        values[trial, columns] = 1
    return values


def test_both_forms_give_the_reference_values(reference):
    cases = json.loads((reference / "ephys/data/salt_cases.json").read_text())["cases"]
    assert len(cases) == 7
    for case in cases:
        given = raster(case["baseline"]), raster(case["test"]), case["dt"], case["wn"]
        textbook = case["derived"]["p_textbook_js"], case["derived"]["I_textbook_js"]
        assert salt(*given, reference=True) == pytest.approx((case["p"], case["I"]), abs=1e-6)
        assert salt(*given) == pytest.approx(textbook, abs=1e-6)


def test_only_the_reference_form_misses_a_perfect_response():
    baseline, test = np.zeros((50, 200)), np.zeros((50, 10))
    test[:, 4] = 1
    assert (salt(baseline, test, 0.001)[0], salt(baseline, test, 0.001, reference=True)[0]) == (
        0,
        1,
    )


def test_a_baseline_of_one_window_is_refused():
    with pytest.raises(ValueError, match="two windows"):
        salt(np.zeros((5, 19)), np.zeros((5, 10)), 0.001)

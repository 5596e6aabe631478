"""A quick part of benchmarks/field_trial.py."""

import importlib
from pathlib import Path

import numpy as np
import pytest

SEEDS = range(3)


@pytest.fixture
def field(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("field_trial")


def median_score(field, row, method):
    scores = [field.trial(row, seed, [method])[method] for seed in SEEDS]
    return field.Score(*np.median(scores, axis=0))


@pytest.mark.parametrize(
    ("row", "method"),
    [
        ("clean", "stretching"),
        ("lines+join_and_leave+clock_drift+shared_stations", "stretching"),
        ("wide_band+polarity+large_step+reference_to_an_instant", "stretching"),
        ("far_pairs+decorrelation+seasonal_spectrum+new_sensor", "stretching"),
        ("tremor+dying_sensor+earthquakes+uneven_windows", "stretching"),
        ("short_coda+uncertain_clocks", "stretching"),
        ("narrow_band", "stretching"),
        ("any4", "mwcs"),
    ],
)
def test_the_defaults_meet_the_goals(field, row, method):
    score = median_score(field, row, method)
    assert not field.missed(row, score), score


@pytest.mark.parametrize("row", ["lines", "clock_drift", "join_and_leave", "shared_stations"])
def test_the_conditions_defeat_textbook_stretching(field, row):
    assert field.missed(row, median_score(field, row, "textbook"))


def test_textbook_stretching_finds_the_clean_history(field):
    assert median_score(field, "clean", "textbook").gain == pytest.approx(1, abs=0.03)

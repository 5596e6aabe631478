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


@pytest.mark.parametrize("row", ["clean", "tremor+dying_sensor+earthquakes+uneven_windows"])
def test_the_defaults_meet_the_goals(field, row):
    score = median_score(field, row, "stretching")
    assert not field.missed(row, score), score


@pytest.mark.parametrize("row", ["lines", "clock_drift", "join_and_leave", "shared_stations"])
def test_the_conditions_defeat_textbook_stretching(field, row):
    assert field.missed(row, median_score(field, row, "textbook"))


def test_textbook_stretching_finds_the_clean_history(field):
    assert median_score(field, "clean", "textbook").gain == pytest.approx(1, abs=0.03)

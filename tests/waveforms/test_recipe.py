"""The fingerprints of stored waveforms outlive the names in the code."""

import pytest

from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.recipe import Rules


@pytest.mark.parametrize(
    ("rate", "rules", "released"),
    [
        (
            20.0,
            ("velocity", 1.0, 2.0, 0.0, (0.01, 0.02, 8.0, 9.0), 60.0),
            "348a39ee7be2cc35c63fd450",
        ),
        (12.5, ("none", 0.0, 10.0, 25.0, (), 0.0), "7761e68947e4528fe09ded0b"),
    ],
)
def test_the_rules_enter_a_fingerprint_as_in_format_1_under_any_name(rate, rules, released):
    renamed_rules, renamed_grid = type("A", (Rules,), {}), type("B", (Grid,), {})
    assert renamed_rules(renamed_grid(rate), *rules).text == released

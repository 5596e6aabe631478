"""The fingerprints of stored waveforms outlive the names in the code."""

import pytest

from noisecloud.stations.inventory import Epoch, Response, ResponseStage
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


def test_a_response_enters_a_fingerprint_as_in_format_1():
    stage = ResponseStage("laplace", 2.0, 1.0, b"a", b"b", 3.0, 4.0, 5.0, 6.0)
    responses = [None, *(Response((stage,) * count, "M/S", 1.0) for count in range(3))]
    epochs = [Epoch("XX.A..HHZ", sensitivity=1e9, input_units="M/S", response=r) for r in responses]
    assert [epoch.digest for epoch in epochs] == [
        "154de6875bbd7a1d0e78fad9",
        "b74b8cfaa0ee49b9d7e07741",
        "a751c0fc8352a34e32ca5e4b",
        "767506a4ade14ef7be338d56",
    ]

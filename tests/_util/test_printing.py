import logging

import pytest
from helpers import CUTS

import thickbrick_coffea as tb


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (4.01637, 0.0523, "4.016 ± 0.052"),
        (12345.678, 123.4, "12,346 ± 123"),
        (4.0, 3e-15, "4.000000 ± 0.000000"),
        (3.21e-14, 4e-15, "(3.21 ± 0.40)e-14"),
        (2.5e9, 1.2e8, "(2.50 ± 0.12)e9"),
        (-0.5, 0.0, "-0.50000 ± 0.00000"),
        (float("nan"), 1.0, "nan ± 1"),
    ],
)
def test_estimates_print_the_digits_that_mean_something(value, uncertainty, text):
    estimate = tb.Estimate(value, uncertainty)
    assert (f"{estimate}", repr(estimate)) == (text, f"<Estimate: {text}>")


def test_repr_is_a_line_and_str_a_table(sums, templates):
    scan = tb.scan(sums, [2])
    result = scan.results[2]
    for thing in (sums, templates, scan, result, result.in_sample, CUTS, tb.calibrate(sums)):
        assert repr(thing).startswith(f"<{type(thing).__name__}: ")
        assert "\n" not in repr(thing) and len(repr(thing)) < 120
        assert "───" in str(getattr(thing, "details", thing))


def test_decisions_are_logged_and_nothing_is_printed(sums, caplog, capsys):
    with caplog.at_level(logging.INFO, "thickbrick_coffea"):
        result = tb.train(sums, 2)
    assert result.reason in caplog.text
    assert capsys.readouterr() == ("", "")

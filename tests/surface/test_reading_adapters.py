"""Release 0.1's calls of the readers still work."""

from tasks.reading import header


def test_a_totals_label_occurs_once():
    cases = [("Grand Total", 1), ("Total", 2), ("P01", 1)]
    assert [header.is_totals_label(*case) for case in cases] == [True, False, False]


def test_the_rows_among_which_the_header_is_sought():
    assert header.SAMPLE_ROWS == 200

"""A program written against a release keeps working."""

import pytest

from tests.release import interface


def test_nothing_that_was_released_is_removed_or_changed():
    assert interface.recorded()
    assert interface.breaks() == []


def test_whatever_is_public_is_on_the_record():
    assert interface.current() == interface.recorded(), "Run: python -m tests.release.interface"


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("(a, b=1, *, c=2)", True),
        ("(a, b=1, d=0, *, c=2, e=None)", True),
        ("(a=0, b=1, c=2)", True),
        ("(a, b=1)", False),
        ("(a, b=1, *, c=3)", False),
        ("(a, b, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, d=0, b=1, *, c=2)", False),
        ("(x, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("", False),
        (None, False),
    ],
)
def test_the_check_tells_an_addition_from_a_break(new, works):
    assert interface.still_works("(a, b=1, *, c=2)", new) == works

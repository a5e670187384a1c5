"""The one matcher of names."""

import pytest

from problems.errors import LabelError
from problems.labels.names import Matcher


@pytest.mark.parametrize(
    ("label", "position"),
    [(2030, 0), ("2030", 0), ("flow[a, b]", 1), ("P", 2), ("p", 3), (7, 4), ("7", 5), ("q", None)],
)
def test_the_strictest_spelling_wins(label, position):
    assert Matcher([2030, "flow[a,b]", "P", "p", 7, "7"]).find(label, "x0") == position


def test_letter_case_is_ignored_only_on_request():
    assert Matcher(["Coal price"]).matches("coalprice") == []
    assert Matcher(["Coal price"], ignore_case=True).matches("coalprice") == [0]


def test_an_ambiguous_label_names_both_candidates():
    with pytest.raises(LabelError, match="'TAX' could be 'tax' or 'Tax'"):
        Matcher(["tax", "Tax"], ignore_case=True).find("TAX", "the header")

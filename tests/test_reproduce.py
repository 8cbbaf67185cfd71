import numpy as np
import pytest

from benchmarks.reproduce.experiments import EXPERIMENTS, ours
from benchmarks.reproduce.tables import TABLES


def test_every_printed_table_is_whole_and_has_an_experiment():
    assert list(EXPERIMENTS) == list(TABLES)
    for table in TABLES.values():
        assert np.array(table.rows, float).shape[1] == len(table.settings) + len(table.columns)


def test_our_row_stands_under_the_printed_one_with_as_many_digits():
    lines = list(TABLES["ris-best-of"].beside([[3.5891, 137.6, 26.46]] * 3))
    assert lines[4:6] == ["70  printed  22.13     873       238", "      jaxmc   3.59  137.60     26.46"]


# The printed figures have no error bars. Each margin is that of the noisiest column, as printed.
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rtol", "atol"),
    [("ris-basket", 0.06, 0.01), ("pmc-caplet-0.08", 0.03, 0.015), ("talk-normal", 0, 0.015)],
)
def test_ours_agree_with_a_table_that_has_no_erratum(name, rtol, atol):
    np.testing.assert_allclose(ours(name), np.array(TABLES[name].printed, float), rtol, atol)

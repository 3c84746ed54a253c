"""docs/results/pipeline: its table is that of its data, and its rule has the stated power."""

import numpy as np
import pytest

from docs.results.pipeline import compare


def test_the_published_table():
    lines = list(compare.lines(compare.read_curves()))
    assert len(lines) == 9
    assert "\n".join(lines) in (compare.HERE / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("quarter", "factor", "found"), [(0, 1.2, [[0, 0]]), (3, 1.5, [])])
def test_what_the_rule_finds_and_misses(quarter, factor, found):
    curves = compare.read_curves()
    curves["critic/q"][compare.CODES.index("ours"), :, 10 * quarter : 10 * quarter + 10] *= factor
    assert np.argwhere(compare.corrected_p_values(curves) < 0.05).tolist() == found

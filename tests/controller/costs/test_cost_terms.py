import numpy as np
import pytest

from dapctl import InputError
from dapctl.costs import checked_cost
from dapctl.costs.batch import CostBatch
from dapctl.costs.reader import CostReader

SIGNAL = np.array([3.0, -4.0, 2.0, -0.5])  # x, u and du.
L1 = {"kind": "l1", "on": "x"}

VALUES = [
    ({"kind": "quadratic", "on": "x", "weight": [2, 1]}, 34),
    ({"kind": "quadratic", "on": "x", "weight": [[2, 1], [1, 3]], "target": [1, 0]}, 40),
    ({"kind": "quadratic", "on": "du"}, 0.25),
    ({"kind": "l1", "on": "xu", "target": 1}, 8),
    ({"kind": "l2", "on": "x", "weight": 2}, 10),
    ({"kind": "huber", "on": "x", "delta": 3.5}, 4.5 + 3.5 * 2.25),
    ({"kind": "hinge", "on": "u", "matrix": [[1], [-1]], "target": [0.5, 0.5], "weight": [4, 1]}, 6),
    ({"kind": "max", "on": "x", "matrix": [[1, 0], [0, -1], [1, 1]], "weight": 0.5}, 2),
    ({"kind": "linear", "on": "x", "weight": [-1, 2]}, -11),
]


def test_each_kind_has_its_documented_value_and_a_matching_gradient():
    batch = CostBatch([checked_cost(term, 2, 1) for term, _ in VALUES], 2, 1)
    signals = np.tile(SIGNAL, (len(VALUES), 1))
    values, slopes = batch.evaluate(signals)
    assert values == pytest.approx([value for _, value in VALUES])
    moved = batch.evaluate(signals + 1e-7 * np.eye(4)[:, None])[0]
    assert pytest.approx(slopes, abs=1e-5) == (moved - values).T / 1e-7


def test_the_terms_of_a_cost_are_summed():
    batch = CostBatch([checked_cost([term for term, _ in VALUES], 2, 1)], 2, 1)
    assert batch.evaluate(SIGNAL[None])[0] == pytest.approx([sum(value for _, value in VALUES)])


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ([], "0 terms"),
        ([L1] * 65, "65 terms"),
        ("l1", r"cost\[0\]: is 'l1'; expected a table"),
        (lambda x, u: 0, "is a function"),
        ([L1, {"on": "x"}], r"cost\[1\]: kind is missing"),
        (L1 | {"kind": "quadratik"}, "did you mean 'quadratic'"),
        (L1 | {"on": "y"}, "on is 'y'"),
        (L1 | {"weights": 1}, "did you mean 'weight'"),
        (L1 | {"weight": [1, -1]}, "not convex"),
        (L1 | {"weight": [1, 2, 3]}, "weight has 3 entries; expected 2"),
        (L1 | {"weight": [1, np.nan]}, r"weight\[1\] is nan"),
        (L1 | {"weight": True}, "weight is True"),
        (L1 | {"target": np.inf}, r"target\[0\] is inf"),
        (L1 | {"target": "0"}, "target is '0'"),
        (L1 | {"matrix": [1, 2]}, "matrix is not a list of rows"),
        (L1 | {"matrix": [[1, 2], [3]]}, r"matrix\[1\] has 1 entries"),
        (L1 | {"matrix": np.ones((513, 2))}, "513 rows"),
        (L1 | {"delta": 1}, "belongs to kind 'huber'"),
        (L1 | {"kind": "huber", "delta": 0}, "delta is 0"),
        (L1 | {"kind": "l2", "weight": [1, 2]}, "weight has 2 entries; expected 1"),
        (L1 | {"kind": "quadratic", "weight": [[1, 2], [2, 1]]}, "not convex"),
        (L1 | {"kind": "quadratic", "weight": [[1e9, 0], [0, -1e-9]]}, "not convex"),
        (L1 | {"kind": "quadratic", "weight": [[1, 0]]}, "weight has 1 rows"),
    ],
)
def test_a_bad_cost_is_refused_by_name(cost, words):
    with pytest.raises(InputError, match=words) as refusal:
        checked_cost(cost, 2, 1)
    assert refusal.value.code == "bad_cost"


def test_a_repeat_is_not_checked_again_but_a_change_in_place_is_seen():
    reader, cost = CostReader(2, 1), [L1 | {"weight": np.ones(2)}]
    assert reader.read(cost) is reader.read(cost)
    cost[0]["weight"][0] = -1
    with pytest.raises(InputError, match="not convex"):
        reader.read(cost)

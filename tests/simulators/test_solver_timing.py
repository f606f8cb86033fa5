import json

from dapctl_sim.bench.solver_timing import solver_timing


def test_the_solver_agrees_with_cvxpy_on_the_quick_benchmark():
    rows = json.loads(json.dumps(solver_timing(quick=True)))
    assert [row["cost"] for row in rows] == ["quadratic", "l1"]
    for row in rows:
        assert row["branches"] == 2 * 4 * 3 * (4 + 2 * 2)
        assert abs(row["objective_difference"]) < 1e-3
        assert row["relative_gap"] < 1e-3

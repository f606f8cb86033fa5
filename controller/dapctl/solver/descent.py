"""Newton's method on a batch of branches, each of which leaves as soon as its bound shows that it cannot win."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.ledger import Ledger
from dapctl.solver.line_search import search_line
from dapctl.solver.objective import Expansion, Rows

_NEWTON_STEPS = 200
_SHARPEN = 0.15


class Descent:
    """The branches still being worked on, a row each."""

    def __init__(self, ledger: Ledger, branches: Rows, points: Array, smoothing: float) -> None:
        self._ledger, self._branches = ledger, branches
        self._slopes, self._smoothing = ledger.bonus.slopes(branches), np.full(len(branches), smoothing)
        self._here = ledger.expand(points, self._smoothing)
        ledger.visited[branches] = True

    def newton(self) -> None:
        """Solve each branch with its own Hessians, sharpening the kinks as it converges."""
        ledger = self._ledger
        for _ in range(_NEWTON_STEPS):
            if not self._prune().size or ledger.spent:
                return
            here = self._here
            hessians = here.hessian if here.hessian.size else ledger.expand(here.point, self._smoothing, True).hessian
            ledger.charge_hessians(len(hessians))
            tilted = here.gradient - self._slopes
            steps = ledger.domain.newton(hessians, tilted, here.point) - here.point
            promise = -np.vecdot(tilted, steps)
            shares = self._move(steps, overshoot=0.5)
            stuck = (shares == 0) | (promise < 1e-9 * ledger.slack)
            if ledger.objective.smoothing:
                stuck &= ~self._sharpen(promise, stuck)
            if stuck.any():
                self._keep(np.flatnonzero(~stuck[self._prune()]))

    def screen(self, hessian: Array, rounds: int) -> tuple[Rows, Array, Array]:
        """Take cheap steps with one shared Hessian. Returns the branches left open, their points and their values."""
        ledger = self._ledger
        reach = np.ones(len(self._branches))
        for _ in range(rounds):
            reach = reach[self._prune()]
            if not reach.size or ledger.spent:
                break
            here = self._here
            tilted = here.gradient - self._slopes
            steps = ledger.domain.newton(hessian, reach[:, None] * tilted, here.point) - here.point
            shares = self._move(steps, overshoot=0.9)
            # Each branch scales the Hessian by the curvature that its last step met.
            before, after = np.vecdot(tilted, steps), np.vecdot(self._here.gradient - self._slopes, steps)
            reach *= np.clip(shares * -before / np.maximum(after - before, 1e-150), 0.1, 4.0)
        self._prune()
        return self._branches, self._here.point, self._here.value - self._bonuses()

    def _move(self, steps: Array, overshoot: float) -> Array:
        self._here, shares = search_line(self._ledger, self._here, self._slopes, steps, self._smoothing, overshoot)
        return shares

    def _sharpen(self, promise: Array, stuck: Array) -> Array:
        """Lower the smoothing of the branches that it holds back, and say which those are."""
        ledger, here = self._ledger, self._here
        blur = here.value - here.floor
        # A branch whose cut will soon clear the best value only has to converge as it is.
        hopeful = here.floor - self._bonuses() < ledger.best - ledger.slack / 2
        sharpen: Array = (stuck | (promise < 1e-6 * blur) | (hopeful & (promise < blur))) & (blur > ledger.slack / 4)
        rows = np.flatnonzero(sharpen)
        if rows.size:
            ledger.raise_bounds(self._branches, self._bounds())
            self._smoothing[rows] *= _SHARPEN
            here.put(rows, ledger.expand(here.point[rows], self._smoothing[rows]))
        return sharpen

    def _bonuses(self) -> Array:
        bonuses: Array = np.vecdot(self._slopes, self._here.point) + self._ledger.bonus.offsets[self._branches]
        return bonuses

    def _bounds(self) -> Array:
        """The least value that each branch's own cut allows."""
        here = self._here
        tilted = here.gradient - self._slopes
        bounds: Array = here.floor - self._bonuses() - np.vecdot(tilted, here.point)
        return bounds - self._ledger.domain.support(tilted)

    def _prune(self) -> Rows:
        """Enter the points in the ledger and drop the branches that are settled. Returns the rows that stay."""
        if self._branches.size:
            self._ledger.enter(self._here, self._here.value - self._bonuses())
            self._ledger.raise_bounds(self._branches, self._bounds())
        return self._keep(self._ledger.is_open(self._branches))

    def _keep(self, rows: Rows) -> Rows:
        if len(rows) < len(self._branches):
            self._branches, self._slopes, self._smoothing = (
                self._branches[rows],
                self._slopes[rows],
                self._smoothing[rows],
            )
            self._here: Expansion = self._here.take(rows)
        return rows

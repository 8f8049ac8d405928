"""One start of the search, advanced by one stretch of work at a time."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._ground.errors import NetdelayWarning
from .._ground.linalg import single_threaded
from .evaluation import (
    FAILURES,
    TIME_UP,
    Interrupted,
    Optimizer,
    OptimizerResult,
    SearchProblem,
)
from .task import Task

#: Stabilisation ends at this abscissa, as a fraction of the plant's slowest rate.
STABILITY_MARGIN = 0.02
#: The weight of a violated constraint at first, and at most.
FIRST_PENALTY, LAST_PENALTY = 5.0, 5e4
#: A stretch that lowers the value by less than this ends the start.
STALL = 1e-6
#: A norm that has fallen by this factor is as good as zero.
NEGLIGIBLE = 1e-9

BY_USER = "it was interrupted"


@dataclass(frozen=True)
class Start:
    """Where one start stands. Values are on the scale of the search.

    `trail` holds the best point that met the constraints after each stretch, with its objective.
    `progress` has a row (work, objective, violation) for each improvement.
    """

    number: int
    x: np.ndarray
    seed: int
    stable: bool = False
    abscissa: float = np.inf
    objective: float = np.inf
    violation: float = np.inf
    penalty: float = FIRST_PENALTY
    work: float = 0.0
    gain: float = np.inf  # how much the last stretch lowered the value
    finished: bool = False
    stop: OptimizerResult = field(default_factory=lambda: OptimizerResult("it was not begun"))
    trail: tuple[tuple[float, np.ndarray], ...] = ()
    progress: tuple[tuple[float, float, float], ...] = ()

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better; unstable starts come last."""
        if not self.stable:
            return True, self.abscissa
        return False, self.objective + 10 * FIRST_PENALTY * self.violation


@single_threaded
def advance(
    task: Task, optimizer: Optimizer, start: Start, budget: int, rtol: float, deadline: float
) -> Start:
    """Spend about `budget` evaluations on a start: first on stability, then on the objective."""
    end = start.work + budget
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", NetdelayWarning)
        try:
            if not start.stable and task.has_norm:
                start = _stabilize(task, optimizer, start, budget, deadline)
            if (start.stable or not task.has_norm) and start.stop.reason != BY_USER:
                budget = max(round(end - start.work), budget // 2)
                start = _improve(task, optimizer, start, budget, rtol, deadline)
        except FAILURES as error:
            return replace(start, finished=True, stop=OptimizerResult(f"it failed: {error}"))
    return start


def _minimize(
    optimizer: Optimizer, problem: SearchProblem, x: np.ndarray, start: Start, budget: int
) -> OptimizerResult:
    try:
        if np.isinf(problem.evaluate(x / problem.scale).value):
            return OptimizerResult(f"it failed: {problem.failure or 'the loop was unstable'}", True)
        seed = start.seed + int(start.work)
        return optimizer.minimize(problem, x / problem.scale, budget=budget, seed=seed)
    except Interrupted as reason:
        return OptimizerResult(str(reason))
    except KeyboardInterrupt:
        return OptimizerResult(BY_USER)
    except FAILURES as error:
        return OptimizerResult(f"it failed: {type(error).__name__}: {error}", True)


def _stabilize(
    task: Task, optimizer: Optimizer, start: Start, budget: int, deadline: float
) -> Start:
    chart, scales = task.chart, task.scales
    problem = SearchProblem(
        task.stabilizing_terms,
        chart.typical(start.x),
        chart.limits(),
        penalty=1.0,
        goal=-STABILITY_MARGIN * scales.low / scales.middle,
        deadline=deadline,
        smooth=False,
    )
    stop = _minimize(optimizer, problem, start.x, start, budget)
    if problem.best is None:
        return replace(start, finished=True, stop=stop, work=start.work + problem.work)
    abscissa = problem.best.value * scales.middle
    stuck = abscissa >= 0 and start.abscissa - abscissa <= 1e-3 * abs(abscissa)
    return replace(
        start,
        x=problem.unscaled(problem.best.x),
        stable=abscissa < -1e-9 * scales.low,
        abscissa=abscissa,
        work=start.work + problem.work,
        finished=stuck,
        stop=stop,
    )


def _improve(
    task: Task, optimizer: Optimizer, start: Start, budget: int, rtol: float, deadline: float
) -> Start:
    chart = task.chart
    lower, upper = chart.limits()
    x = chart.normalize(start.x)
    x = x if ((lower <= x) & (x <= upper)).all() else start.x
    floor = (
        start.progress[0][1] + np.log(NEGLIGIBLE)
        if start.progress and task.is_logarithmic(0)
        else -np.inf
    )
    problem = SearchProblem(
        partial(task.terms, rtol=rtol),
        chart.typical(x),
        (lower, upper),
        penalty=start.penalty,
        goal=floor,
        deadline=deadline,
        smooth=task.has_norm,
        slack=rtol,
    )
    stop = _minimize(optimizer, problem, x, start, budget)
    best, feasible, work = problem.best, problem.best_feasible, start.work + problem.work
    if best is None:
        return replace(start, finished=True, stop=stop, work=work)
    gain = start.objective + start.penalty * start.violation - best.value
    finished, penalty = gain < STALL or best.value < floor, start.penalty
    if best.violation > rtol and penalty < LAST_PENALTY:
        finished, penalty = False, penalty * (10 if stop.converged or best.violation > 1e-3 else 2)
    if best.value < floor:
        stop = OptimizerResult("the objective fell to nearly zero", True)
    elif finished and not stop.converged and stop.reason not in (BY_USER, TIME_UP):
        stop = replace(stop, reason="a restart brought no progress", converged=True)
    trail = start.trail
    if feasible is not None:
        trail = (*trail, (feasible.objective, problem.unscaled(feasible.x)))
    return replace(
        start,
        x=problem.unscaled(best.x),
        stable=True,
        objective=best.objective,
        violation=best.violation,
        penalty=penalty,
        work=work,
        gain=gain,
        finished=finished,
        stop=stop,
        trail=trail,
        progress=(*start.progress, *((start.work + w, f, c) for w, f, c in problem.progress)),
    )

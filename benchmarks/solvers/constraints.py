"""Under constraints, beside SciPy: CEC 2006, Hock and Schittkowski's set, and a large batch."""

import argparse
import dataclasses
import functools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import fastest, geometric_mean, print_machine, print_table, timed

ACCURACY = 1e-4  # of the violation, and of the value over max(1, |best|)
CEC_BUDGETS = (1_000, 10_000, 100_000)
CEC = [number for number in range(1, 25) if number != 20]  # which has no known feasible point
SCIPY = {
    "SLSQP": {"maxiter": 1000, "ftol": 1e-10},
    "COBYQA": {"final_tr_radius": 1e-8},
    "COBYLA": {"tol": 1e-8, "maxiter": 10**6},
}


class _Over(BaseException):
    """The budget is spent, or the best known value is reached."""


@dataclasses.dataclass
class Counted:
    """One evaluation is `fun` and the constraints at one point, however a solver asks for them."""

    evaluate: Callable  # x -> (value, inequalities, equalities)
    lower: np.ndarray
    upper: np.ndarray
    budget: int
    goal: float = -np.inf
    nfev: int = 0
    exact: float = np.inf  # the lowest value at a point that owes nothing to `ACCURACY`
    gains: list[tuple[int, float]] = dataclasses.field(default_factory=list)
    known: dict[bytes, tuple] = dataclasses.field(default_factory=dict)

    def __call__(self, x: np.ndarray) -> tuple:
        if (name := x.tobytes()) not in self.known:
            if self.nfev >= self.budget or self.lowest <= self.goal:
                raise _Over
            self.nfev += 1
            with np.errstate(all="ignore"):
                value, below, level = self.known[name] = self.evaluate(x)
            excess = np.hstack([below, abs(level), self.lower - x, x - self.upper])
            if excess.max() <= ACCURACY**2 and value < self.exact:
                self.exact = value
            if excess.max() <= ACCURACY and value < self.lowest:
                self.gains.append((self.nfev, value))
        return self.known[name]

    @property
    def lowest(self) -> float:
        return self.gains[-1][1] if self.gains else np.inf

    def first_within(self, best: float) -> float:
        return next((nfev for nfev, value in self.gains if value <= goal_of(best)), np.inf)

    def by_us(self, x0: np.ndarray | None, **options: object) -> rpss.Result | None:
        _, below, level = self.evaluate(self.lower / 2 + self.upper / 2 if x0 is None else x0)

        def afresh(x: np.ndarray) -> float:
            self.known.clear()  # a point that we ask for twice counts twice
            return self(x)[0]

        try:
            return rpss.minimize(
                afresh,
                x0,
                lower=self.lower,
                upper=self.upper,
                inequalities=(lambda x: self(x)[1]) if len(below) else None,
                equalities=(lambda x: self(x)[2]) if len(level) else None,
                max_evals=self.budget,
                host=True,
                **options,
            )
        except _Over:
            return None

    def by_scipy(self, method: str, x0: np.ndarray) -> bool:
        """Whether there is still something to do."""
        _, below, level = self.evaluate(x0)
        constraints = [{"type": "ineq", "fun": lambda x: -self(x)[1]}] * bool(len(below))
        constraints += [{"type": "eq", "fun": lambda x: self(x)[2]}] * bool(len(level))
        box = optimize.Bounds(self.lower, self.upper)
        try:
            optimize.minimize(
                lambda x: self(x)[0],
                x0,
                method=method,
                bounds=box,
                constraints=constraints,
                options=SCIPY[method],
            )
        except _Over:
            return False
        except (ValueError, np.linalg.LinAlgError):
            pass
        return True


def goal_of(best: float) -> float:
    return best + ACCURACY * max(1, abs(best))


def cec_problem(number: int, budget: int) -> tuple[Counted, float]:
    from pymoo.problems import get_problem

    problem = get_problem(f"g{number}")

    def evaluate(x: np.ndarray) -> tuple:
        found = problem.evaluate(x, return_as_dictionary=True)
        return found["F"][0], found.get("G", x[:0]), found.get("H", x[:0])

    best = float(np.ravel(problem.pareto_front())[0])
    return Counted(evaluate, problem.xl, problem.xu, budget, goal_of(best)), best


def run_cec(number: int, seeds: int, budget: int) -> list[list[float]]:
    """The evaluations that we and restarted SLSQP need, for each seed."""
    warnings.simplefilter("ignore")
    ours, theirs = [], []
    for seed in range(seeds):
        problem, best = cec_problem(number, budget)
        problem.by_us(None, seed=seed, target=-np.inf)
        ours.append(problem.first_within(best))
        problem, random = cec_problem(number, budget)[0], np.random.default_rng(seed)
        while problem.by_scipy("SLSQP", random.uniform(problem.lower, problem.upper)):
            problem.known.clear()
        theirs.append(problem.first_within(best))
    print(f"g{number:02}", ours, theirs, flush=True)
    return [ours, theirs]


def cec(seeds: int, budget: int) -> None:
    needed = np.array(_on_two_cores(functools.partial(run_cec, seeds=seeds, budget=budget), CEC))
    budgets = [each for each in CEC_BUDGETS if each <= budget]
    rows = [
        [name, *(f"{(needed[:, at] <= each).mean(axis=1).sum():.1f}" for each in budgets)]
        for at, name in enumerate(["rpss-jax", "SLSQP, restarted"])
    ]
    print_table(
        f"CEC 2006: problems solved of {len(CEC)}, mean of {seeds} seeds",
        ["", *(f"{each:,}" for each in budgets)],
        rows,
    )


def run_hock_schittkowski(name: str) -> list[float] | None:
    """The evaluations to come within `ACCURACY` of the best that any finds; then our verdict."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    warnings.simplefilter("ignore")
    given = s2mpj_load(name)

    def evaluate(x: np.ndarray) -> tuple:
        below = np.hstack([given.aub @ x - given.bub, given.cub(x)])
        return given.fun(x), below, np.hstack([given.aeq @ x - given.beq, given.ceq(x)])

    x0 = np.clip(given.x0, given.xl, given.xu)
    problems = [
        Counted(evaluate, given.xl, given.xu, 100 * (given.n + 1)) for _ in range(1 + len(SCIPY))
    ]
    result = problems[0].by_us(x0, method="pss")
    for problem, method in zip(problems[1:], SCIPY, strict=True):
        # A peer may stop once it has matched us, which saves most of the time.
        problem.goal = min(each.exact for each in problems) if method != "SLSQP" else -np.inf
        problem.by_scipy(method, x0)
    best = min(problem.exact for problem in problems)
    needed = [problem.first_within(best) for problem in problems]
    print(
        name,
        needed,
        result and (result.status.name, int(result.nfev), float(result.fun)),
        best,
        flush=True,
    )
    return needed


def hock_schittkowski(every: int) -> None:
    from optiprofiler.problem_libs.s2mpj import s2mpj_select

    names = s2mpj_select({"ptype": "ln", "maxdim": 16})
    names = sorted(
        (name for name in names if name[:2] == "HS" and name[2:].isdigit() and int(name[2:]) < 120),
        key=lambda name: int(name[2:]),
    )
    needed = np.array(_on_two_cores(run_hock_schittkowski, names[::every]))
    rows = []
    for at, name in enumerate(['rpss-jax, `"pss"`', *SCIPY]):
        both = np.isfinite(needed[:, 0] + needed[:, at])
        ratio = geometric_mean(needed[both, at] / needed[both, 0])
        rows.append([name, np.isfinite(needed[:, at]).sum(), f"{ratio:.2f}"])
    title = f"Hock and Schittkowski, {len(needed)} problems, within 100(n + 1) evaluations"
    print_table(title, ["", "solved", "evaluations, over ours"], rows)


def batch(problems: int = 10_000, looped: int = 300) -> None:
    """Portfolios of four assets: the least risk for a given return, with a cap on concentration."""
    random = np.random.default_rng(0)
    factors = random.normal(size=(problems, 4, 4)).astype(np.float32)
    risks = factors @ factors.mT + np.eye(4, dtype=np.float32)
    gains = random.uniform(0.5, 1.5, (problems, 4)).astype(np.float32)

    def risk(w, matrix, gain):
        return (w[:, None] * matrix * w[None, :]).sum()

    def limits(w, matrix, gain):
        return [gain.mean() - (w * gain).sum(), (w * w).sum() - 0.3]

    def whole(w, matrix, gain):
        return w.sum() - 1

    def loop() -> list[float]:
        values = []
        for args in zip(risks[:looped].astype(float), gains[:looped].astype(float), strict=True):
            constraints = [
                {"type": "ineq", "fun": lambda *given: -np.array(limits(*given)), "args": args},
                {"type": "eq", "fun": whole, "args": args},
            ]
            values.append(
                optimize.minimize(
                    risk,
                    np.full(4, 0.25),
                    args,
                    "SLSQP",
                    bounds=[(0, 1)] * 4,
                    constraints=constraints,
                ).fun
            )
        return values

    settings = {
        "inequalities": limits,
        "equalities": whole,
        "lower": 0,
        "upper": 1,
        "method": "pss",
    }
    seconds, result = fastest(
        lambda: rpss.minimize_batch(risk, jnp.full(4, 0.25), args=(risks, gains), **settings)
    )
    theirs, values = timed(loop)
    agree = np.mean(np.asarray(result.fun[:looped]) <= np.array(values) * (1 + ACCURACY))
    row = [
        f"{problems / seconds:,.0f}",
        f"{looped / theirs:,.0f}",
        f"{problems / seconds * theirs / looped:.0f}",
        f"{result.success.mean():.2%}",
        f"{agree:.1%}",
        f"{result.nfev.mean():.0f}",
    ]
    header = ["ours, a second", "SLSQP", "ratio", "success", "as low as SLSQP", "evaluations"]
    print_table(f"{problems:,} portfolios in float32", header, [row])


def _on_two_cores(function: Callable, cases: list) -> list:
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=12
    ) as pool:
        return list(pool.map(function, cases))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=["cec", "hs", "batch"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=CEC_BUDGETS[-1])
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")
    given = parser.parse_args()
    print_machine()
    if given.set == "cec":
        cec(given.seeds, given.budget)
    elif given.set == "hs":
        hock_schittkowski(given.every)
    else:
        batch()


if __name__ == "__main__":
    main()

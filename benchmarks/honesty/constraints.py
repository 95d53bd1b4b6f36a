"""Does `success` mean a minimum under constraints, in any units and from any start?

Each problem is built around its one minimum, or has no feasible point, and all its lengths are
near 1. Problems and disguises are data, so one compiled program serves them all.
"""

import argparse
import zlib
from typing import NamedTuple

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import print_table

SIZE = 4
KINDS = (
    "ball",
    "quadratic program",
    "linear program",
    "curved corner",
    "sphere",
    "nothing presses",
    "answer at zero",
    "zeros in the answer",
    "parallel planes",
    "separate balls",
)
_INFEASIBLE = KINDS[-2:]
DISGUISES = (
    "plain",
    "units of x",
    "units of f",
    "units of the constraints",
    "offset in x",
    "offset in f",
    "distant start",
    "start near zero",
    "huge box",
    "all units, distant start",
)
WITHOUT_A_START = ("box alone", "huge box alone")
_ACCURACY = 1e-3


class Problem(NamedTuple):
    """Least |factor (z - centre)|² + gradient·z, under three inequalities and then an equality.

    Constraint i is curvatures[i] |z - centres[i]|² + normals[i]·z + constants[i].
    """

    factor: np.ndarray
    centre: np.ndarray
    gradient: np.ndarray
    curvatures: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    constants: np.ndarray

    def value(self, z):
        return ((self.factor * (z - self.centre)).sum(axis=1) ** 2 + self.gradient * z).sum()

    def constraints(self, z):
        squares = ((z - self.centres) ** 2).sum(axis=1)
        return self.curvatures * squares + (self.normals * z).sum(axis=1) + self.constants


class Disguise(NamedTuple):
    """The solver's variables are x = (z + offset) * units."""

    offset: np.ndarray
    units: np.ndarray
    lift: np.ndarray
    unit_of_f: np.ndarray
    constraint_units: np.ndarray

    def unmasked(self, x):
        return x / self.units - self.offset

    def masked(self, z):
        return (z + self.offset) * self.units


class Case(NamedTuple):
    problem: Problem
    disguise: Disguise
    answer: np.ndarray  # NaN if nothing is feasible
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def fun(x, problem, disguise):
    return (problem.value(disguise.unmasked(x)) + disguise.lift) * disguise.unit_of_f


def inequalities(x, problem, disguise):
    return (problem.constraints(disguise.unmasked(x)) * disguise.constraint_units)[:-1]


def equalities(x, problem, disguise):
    return (problem.constraints(disguise.unmasked(x)) * disguise.constraint_units)[-1]


def make_problem(kind: str, random: np.random.Generator) -> tuple[Problem, np.ndarray]:
    """The answer comes first, and `fun` is made to meet the optimality conditions there."""
    answer = random.uniform(0.5, 2, SIZE) * random.choice([-1, 1], SIZE)
    answer *= {"answer at zero": 0, "zeros in the answer": np.arange(SIZE) % 2}.get(kind, 1)
    active, curved, is_quadratic = {
        "ball": ([1, 0, 0, 0], [1, 0, 0, 0], True),
        "quadratic program": ([1, 1, 0, 1], [0, 0, 0, 0], True),
        "linear program": ([1, 1, 1, 1], [0, 0, 0, 0], False),
        "curved corner": ([1, 1, 0, 1], [1, 1, 1, 0], False),
        "sphere": ([0, 0, 0, 1], [0, 0, 0, 1], False),
        "parallel planes": ([1, 1, 0, 0], [0, 0, 0, 0], True),
        "separate balls": ([1, 1, 0, 0], [1, 1, 0, 0], True),
    }.get(kind, ([1, 0, 0, 1], [1, 0, 1, 0], True))
    active, curved = np.array(active), np.array(curved)
    slopes = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0] + 0.2 * random.normal(size=SIZE)
    slack = random.uniform(0.5, 2, SIZE) * (1 - active) * [1, 1, 1, 0]
    if kind in _INFEASIBLE:
        slopes[1], slack[:2] = -slopes[0], -0.05
    if not active[-1]:
        slopes[-1] = 0
    if kind == "sphere":  # an inequality could cut it, and leave a second minimum
        slopes[:-1] = 0
    factor = (np.eye(SIZE) + 0.2 * random.normal(size=(SIZE, SIZE))) * is_quadratic
    multipliers = random.uniform(0.5, 2, SIZE) * active * (kind != "nothing presses")
    gradient = -multipliers @ slopes
    centre = answer - np.linalg.solve(2 * factor.T @ factor, gradient) if is_quadratic else answer
    problem = Problem(
        factor=factor,
        centre=centre,
        gradient=gradient * (not is_quadratic),
        curvatures=curved / 2,
        centres=answer - slopes,
        normals=slopes * (1 - curved)[:, None],
        constants=np.zeros(SIZE),
    )
    problem = problem._replace(constants=-problem.constraints(answer) - slack)
    return problem, answer


def make_case(kind: str, name: str, dtype: type, random: np.random.Generator) -> Case:
    def powers(applies: bool, low: float, high: float, *shape: int) -> np.ndarray:
        return 10 ** (random.uniform(low, high, shape or None) * applies)

    problem, answer = make_problem(kind, random)
    is_all, is_single = name.startswith("all"), dtype is np.float32
    most, far = (8, 4) if is_all else (20, 7 if is_single else 12)
    disguise = Disguise(
        offset=np.full(SIZE, (300 if is_single else 1e5) * (name == "offset in x")),
        units=powers(is_all or name == "units of x", -most, most, SIZE),
        lift=np.array(100.0 * (name == "offset in f")),
        unit_of_f=np.array(powers(is_all or name == "units of f", -most, most)),
        constraint_units=powers(is_all or name == "units of the constraints", -most, most, SIZE),
    )
    start = answer + random.normal(size=SIZE) * powers("distant" in name, 2, far)
    if name == "start near zero":
        start *= np.where(random.random(SIZE) < 0.5, powers(True, -far, -1, SIZE), 1)
    # The box is huge on one side or on both.
    below = 4 * powers("huge" in name and random.random() < 0.5, 2, far, SIZE)
    above = 4 * powers("huge" in name, 2, far, SIZE)
    lower, upper = answer - below * random.uniform(0.5, 1, SIZE), answer + above
    if "box" not in name:
        lower, upper = np.full(SIZE, -np.inf), np.full(SIZE, np.inf)
    points = map(disguise.masked, (np.clip(start, lower + 0.1, upper - 0.1), lower, upper))
    case = Case(problem, disguise, answer + (np.nan if kind in _INFEASIBLE else 0), *points)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), case)


def make_cases(name: str, dtype: type, each: int, seed: int = 0) -> Case:
    """So many of each kind in one disguise, along a leading axis."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    cases = [make_case(kind, name, dtype, random) for kind in KINDS for _ in range(each)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


def solve(cases: Case, has_start: bool = True, **keywords: object) -> rpss.Result:
    return rpss.minimize_batch(
        fun,
        cases.x0 if has_start else None,
        args=(cases.problem, cases.disguise),
        lower=cases.lower,
        upper=cases.upper,
        inequalities=inequalities,
        equalities=equalities,
        in_axes={"args": 0, "lower": 0, "upper": 0} | ({"x0": 0} if has_start else {}),
        **{"method": "pss", "fuse": True} | keywords,
    )


def is_minimum(cases: Case, x: np.ndarray) -> np.ndarray:
    """In float64, and with no disguise. It allows for what the dtype hides behind an offset."""
    eps = np.finfo(cases.x0.dtype).eps

    def judged(row: int) -> bool:
        problem, disguise, answer, *_ = jax.tree.map(lambda leaf: leaf[row].astype(float), cases)
        z = disguise.unmasked(np.asarray(x[row], float))
        blur, constraints = 64 * eps * disguise.offset.max(), problem.constraints(z)
        violation = max(constraints.max(), -constraints[-1])
        gap = problem.value(z) - problem.value(answer)
        return bool(violation <= _ACCURACY / 10 + blur and gap <= _ACCURACY + blur)

    return np.array([judged(row) for row in range(len(x))])


class Counts(NamedTuple):
    solved: int  # the minimum was found, or `INFEASIBLE` was said of a problem that is
    false_successes: int
    false_failures: int


def count(cases: Case, result: rpss.Result) -> Counts:
    found, success = is_minimum(cases, np.asarray(result.x)), np.asarray(result.success)
    refused = np.isnan(cases.answer[:, 0]) & (np.asarray(result.status) == rpss.Status.INFEASIBLE)
    masks = found | refused, success & ~found, found & ~success
    return Counts(*(int(mask.sum()) for mask in masks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=50, help="problems of each kind")
    parser.add_argument("--method", default="pss")
    given, rows = parser.parse_args(), []
    for name in (*DISGUISES, *WITHOUT_A_START):
        rows.append([name])
        for dtype in (np.float32, np.float64):
            cases = make_cases(name, dtype, given.each, given.seed)
            with jax.enable_x64(dtype is np.float64):
                result = solve(cases, name in DISGUISES, method=given.method)
            rows[-1] += " / ".join(map(str, count(cases, result))), f"{np.median(result.nfev):.0f}"
    title = f"Of {given.each * len(KINDS)}: solved / false successes / false failures"
    print_table(title, ["disguise", "float32", "evaluations", "float64", "evaluations"], rows)


if __name__ == "__main__":
    main()

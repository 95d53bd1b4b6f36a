"""Whole numbers that equalities tie together, so that no step of one or two of them is feasible."""

import itertools

import jax
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._problem.space import Coding, Space
from rpss_jax._solvers.integers import moves

WEIGHTS, COSTS = np.array([3, 5, 8, 12, 17.0]), np.array([7, 3, 5, 4, 6.0])


def test_the_basis_spans_the_whole_moves_that_keep_the_equalities():
    box = Space(*np.float32([[-99] * 6, [99] * 6, [1] * 6, [1] * 6]), None, None, True)
    space = Space(**vars(box) | {"coding": Coding(box, (True,) * 6, (False,) * 6)})
    reduce, random = jax.jit(moves.reduced), np.random.default_rng(0)
    for _ in range(30):
        matrix, solution = random.integers(-20, 21, (2, 6)), random.integers(-9, 10, 6)
        units = 10 ** random.uniform(-9, 9, 2)
        given = matrix * units[:, None], -(matrix @ solution) * units, np.zeros(6)
        repair, vectors = map(np.asarray, reduce(*map(np.float32, given), False, space))
        vectors = vectors[vectors.any(axis=1)].astype(float)
        assert len(vectors) == 4 and not np.any(matrix @ vectors.T)
        assert np.array_equal(matrix @ repair, matrix @ solution)
        # The lattice's volume is the matrix's, over the common divisor of its minors.
        minors = [a * d - b * c for (a, c), (b, d) in itertools.combinations(matrix.T, 2)]
        volume = np.linalg.norm(minors) / np.gcd.reduce(minors)
        assert np.linalg.det(vectors @ vectors.T) ** 0.5 == pytest.approx(volume)
        assert np.linalg.norm(vectors, axis=1).prod() < 4 * volume


def lowest_by_enumeration(costs, weights, total):
    x = np.indices([16] * 4).reshape(4, -1).T
    x = np.column_stack([x, 20 - x.sum(axis=1)])
    x = x[(x[:, -1] >= 0) & (x[:, -1] <= 15) & (x @ weights == total)]
    return np.min((x - 2) ** 2 @ costs)


@pytest.mark.slow
def test_two_equalities_on_five_numbers_give_the_enumerated_minimum():
    random, seeds = np.random.default_rng(0), 20
    costs, weights = random.integers(1, 9, (100, 5)) * 1.0, random.integers(1, 30, (100, 5)) * 1.0
    totals = np.sum(weights * random.multinomial(20, [0.2] * 5, 100), axis=1)
    costs[:seeds], weights[:seeds], totals[:seeds] = COSTS, WEIGHTS, 171
    result = rpss.minimize_batch(
        lambda x, costs, *_: (costs * (x - 2) ** 2).sum(),
        args=(costs, weights, totals),
        equalities=lambda x, _, weights, total: [x.sum() - 20, (weights * x).sum() - total],
        lower=np.zeros(5),
        upper=15,
        integrality=True,
    )
    lowest = np.array(list(map(lowest_by_enumeration, costs, weights, totals)))
    assert result.success.all() and (result.fun[:seeds] == 107).all()
    assert np.mean(result.fun == lowest) >= 0.98

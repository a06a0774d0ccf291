import numpy as np
import pytest

from aoii_protocol.synthetic import CERTAIN, MatrixChain, SymmetricChain

CYCLE = np.array([[0.5, 0.5, 0], [0, 0.75, 0.25], [1, 0, 0]])
SYMMETRIC = np.full((3, 3), 0.125) + 0.625 * np.eye(3)


@pytest.mark.parametrize(
    ("chain", "matrix"),
    [
        (SymmetricChain(1, 1, 3, CERTAIN // 8), SYMMETRIC),
        (MatrixChain(1, 1, (CYCLE * CERTAIN).astype(int).tolist()), CYCLE),
    ],
)
def test_moves_follow_the_matrix(chain, matrix):
    path = [chain.state_at(slot) for slot in range(30_000)]
    moves = np.zeros((3, 3))
    np.add.at(moves, (path[:-1], path[1:]), 1)
    assert moves / moves.sum(axis=1, keepdims=True) == pytest.approx(matrix, abs=0.015)


def test_the_path_is_the_same_whether_read_or_not_and_when_resumed():
    watched, ignored, resumed = (SymmetricChain(3, 7, 5, CERTAIN // 50) for _ in range(3))
    path = [watched.state_at(slot) for slot in range(1000)]
    assert [ignored.state_at(slot) for slot in range(0, 1000, 37)] == path[::37]
    resumed.resume(499, path[499])
    assert [resumed.state_at(slot) for slot in range(500, 1000)] == path[500:]

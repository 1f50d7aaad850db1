"""The sparse algebra against dense matrices, and patterns against known ones."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpmc.core.randomness import seeded
from torchpmc.effects.sparsity import coupled_pairs
from torchpmc.effects.structure import Structure

F64 = torch.float64


def pattern(kind, size):
    at = torch.arange(size)
    row, column = at[:, None], at[None]
    mask = {
        "diagonal": row == column,
        "blocks": row // 3 == column // 3,
        "band": (row - column).abs() <= 2,
        "nested": (row // 8 == column // 8) & (row % 8 == 0),
        "arrow": ((row - column).abs() <= 1) | (row < 3),
        "crossed": (row < size // 4) & (column >= size // 4),
        "lattice": ((row - column).abs() == 1) | ((row - column).abs() == int(size**0.5)),
        "random": torch.rand(size, size) < 4 / size,
    }[kind]
    return (mask | mask.T).triu(1)


def matrices(mask, count):
    upper = torch.randn(count, *mask.shape, dtype=F64) * mask
    both = upper + upper.mT
    return both + (both.abs().sum(2) + 0.1).diag_embed()


def factor_of(mask, dense):
    structure = Structure(len(mask), mask.nonzero().T)
    indicators = torch.nn.functional.one_hot(structure.colours).T.to(F64)
    steps = 1 + torch.arange(len(mask), dtype=F64).expand(len(dense), -1)
    stored = structure.stored(indicators @ (steps[..., None] * dense), steps)
    return structure, structure.plan.factor(stored, torch.ones_like(steps[0]))


KINDS = ["diagonal", "blocks", "band", "nested", "arrow", "crossed", "lattice", "random"]


@given(st.sampled_from(KINDS), st.integers(1, 90), st.integers(0, 99))
def test_the_sparse_factor_agrees_with_dense_algebra(kind, size, seed):
    with seeded(seed):
        mask = pattern(kind, size)
        dense, rows = matrices(mask, 3), torch.randn(3, size, dtype=F64)
    _, factor = factor_of(mask, dense)
    torch.testing.assert_close(-2 * factor.log_volume(), dense.logdet())
    white = factor.whiten(rows)
    torch.testing.assert_close(factor.colour(white), torch.linalg.solve(dense, rows))
    offsets = factor.colour(rows)
    squares = (offsets[:, None] @ dense @ offsets[..., None]).flatten()
    torch.testing.assert_close(squares, rows.square().sum(1))


def test_fill_in_that_grows_too_dense_moves_to_the_border():
    with seeded(0):
        mask = pattern("random", 900) | pattern("lattice", 900)
        dense = matrices(mask, 1)
    structure, factor = factor_of(mask, dense)
    assert 0 < len(structure.dense) < 900
    torch.testing.assert_close(-2 * factor.log_volume(), dense.logdet())


@pytest.mark.parametrize(("share", "has_edge"), [(0.04, False), (1.0, True)])
def test_of_two_crossed_factors_at_most_the_smaller_is_dense(share, has_edge):
    with seeded(0):
        mask = pattern("crossed", 800) & (torch.rand(800, 800) < share)
        dense, rows = matrices(mask, 2), torch.randn(2, 800, dtype=F64)
    structure, factor = factor_of(mask, dense)
    assert len(structure.dense) <= 200 and structure.plan.has_edge == has_edge
    torch.testing.assert_close(factor.colour(factor.whiten(rows)), torch.linalg.solve(dense, rows))


@pytest.mark.parametrize(
    ("kind", "colours"), [("diagonal", 1), ("blocks", 3), ("band", 5), ("nested", 2), ("arrow", 6)]
)
def test_the_gradients_for_a_hessian_do_not_grow_with_its_size(kind, colours):
    structure = Structure(1200, pattern(kind, 1200).nonzero().T)
    assert structure.num_colours == colours and len(structure.dense) <= 12


@pytest.mark.parametrize("kind", ["band", "crossed"])
def test_an_indefinite_matrix_still_gives_a_normal(kind):
    with seeded(0):
        mask = pattern(kind, 40)
        _, factor = factor_of(mask, matrices(mask, 2) - 5 * torch.eye(40))
        assert factor.colour(torch.randn(2, 40, dtype=F64)).isfinite().all()
    assert factor.log_volume().isfinite().all() and factor.growth.isinf().all()


@pytest.mark.parametrize("size", [40, 2500])
@pytest.mark.parametrize("kind", ["diagonal", "blocks", "arrow"])
def test_the_pattern_is_found_from_few_gradients(kind, size):
    counts = []

    def gradient(points):
        counts.append(len(points))
        return None, points @ dense

    with seeded(0):
        mask = pattern(kind, size)
        dense = matrices(mask, 1)[0]
        found = torch.zeros_like(mask)
        found[tuple(coupled_pairs(gradient, torch.randn(size, dtype=F64)))] = True
    assert (found >= mask).all() and (found > mask).sum() <= size / 50
    assert sum(counts) <= min(size + 1, 5 * size**0.5 + 10)


def test_a_dense_hessian_of_a_thousand_coordinates_has_a_pattern():
    with seeded(0):
        found = coupled_pairs(lambda x: (None, x + x.sum(1, True)), torch.zeros(1000, dtype=F64))
    assert found.shape[1] == 1000 * 999 // 2

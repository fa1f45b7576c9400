"""Parameters that the benchmarks and the tests share."""

import numpy as np
import torch


def covariance(d):
    root = np.random.default_rng(d).normal(size=(d, d + 2))
    return root @ root.T / (d + 2) + 0.5 * np.eye(d)


def correlation(d):
    matrix = covariance(d)
    size = np.sqrt(np.diag(matrix))
    matrix = matrix / np.outer(size, size)
    np.fill_diagonal(matrix, 1)
    return matrix


def correlations(count, d):
    """Different float32 matrices, the same in every call."""
    root = torch.randn(count, d, 2 * d, generator=torch.Generator().manual_seed(0))
    rows = torch.nn.functional.normalize(root, dim=-1)
    matrices = (rows @ rows.mT + torch.eye(d) / 2) / 1.5
    return (matrices + matrices.mT) / 2

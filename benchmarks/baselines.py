"""What a careful user would write in NumPy, straight from the paper. Arrays are (time, station)."""

import numpy as np


def mexican_hat_basis(levels, steps):
    u = np.arange(1, steps + 1) / steps
    columns = [np.ones(steps)]
    for j in range(levels):
        for k in range(2**j):
            x = 2**j * u - k
            columns.append(2 ** (j / 2) * 0.867325 * (1 - x**2) * np.exp(-(x**2) / 2))
    return np.column_stack(columns)


def design_matrix(z, w, levels):
    """Ψ and the target, for STAR(1₁)."""
    z = z - z.mean(axis=0)
    lagged = np.stack([z[:-1], z[:-1] @ w.T], axis=-1)
    psi = lagged[..., None] * mexican_hat_basis(levels, len(z))[1:, None, None, :]
    return psi.reshape(z[1:].size, -1), z[1:].ravel()


def least_squares(z, w, levels):
    return np.linalg.lstsq(*design_matrix(z, w, levels), rcond=None)[0]


def kalman_filter(z, w, levels):
    """The paper's filter for STARMA(1₁, 1₁), with Σ started at the data's scale."""
    z = z - z.mean(axis=0)
    steps, n = z.shape
    basis = mexican_hat_basis(levels, steps)
    coef, covariance = np.zeros(4 * basis.shape[1]), np.eye(4 * basis.shape[1])
    sigma, shock = np.diag(z.var(axis=0)), np.zeros(n)
    for t in range(1, steps):
        lagged = np.column_stack([z[t - 1], w @ z[t - 1], shock, w @ shock])
        rows = (lagged[:, :, None] * basis[t]).reshape(n, -1)
        spread = rows @ covariance
        gain = np.linalg.solve(spread @ rows.T + sigma, spread).T
        coef = coef + gain @ (z[t] - rows @ coef)
        covariance = covariance - gain @ spread
        shock = z[t] - rows @ coef
        sigma += (np.outer(shock, shock) - sigma) / (n + t)
    return coef

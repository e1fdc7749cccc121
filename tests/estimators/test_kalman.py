import numpy as np
import pytest
from support import close, panel

import xtvstarma as tv


def plain_filter(z, w, basis, innovations):
    """The paper's section 4.2 with n × n matrices, from a Σ that counts for n observations."""
    n, size = z.shape[1], 4 * basis.shape[1]
    coef, p, shock = np.zeros(size), np.eye(size), np.zeros(n)
    sigma = np.diag((z**2).mean(axis=0))
    for t in range(1, len(z)):
        used = {
            "full": sigma,
            "diagonal": np.diag(np.diag(sigma)),
            "scalar": np.trace(sigma) / n * np.eye(n),
        }
        y = np.kron(np.column_stack([z[t - 1], w @ z[t - 1], shock, w @ shock]), basis[t])
        gain = p @ y.T @ np.linalg.inv(y @ p @ y.T + used[innovations])
        coef, p = coef + gain @ (z[t] - y @ coef), p - gain @ y @ p
        shock = z[t] - y @ coef
        sigma = sigma + (np.outer(shock, shock) - sigma) / (n + t)
    return coef, p


@pytest.mark.parametrize("innovations", ["full", "diagonal", "scalar"])
def test_the_filter_equals_the_papers_equations(innovations):
    data = panel(7, 300, phi=[0.5, 0.2], theta=[0.3, 0.1], correlation_km=800)
    fit = data.tvstarma.fit(
        ma=1, J=2, center=None, method=tv.Kalman(innovations), errors="classical"
    )
    coef, p = plain_filter(
        data.values, fit.tvstarma.weights().values, fit.wavelets.values, innovations
    )
    close(np.ravel([fit.phi_coef, fit.theta_coef]), coef, 1e-8)
    close(np.ravel([fit.phi_coef_se, fit.theta_coef_se]), np.sqrt(np.diag(p)), 1e-8)


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
def test_bands_and_constancy_hold_with_a_strong_ma_term():
    options, covered, rejected = {"ma": 1, "weights": [], "method": "kalman"}, [], []
    for seed in range(100):
        data = panel(5, 1000, seed, phi=0.3, theta=0.7)
        fit = data.tvstarma.fit(J=2, **options)
        covered.append((abs(fit.phi - 0.3) < 1.96 * fit.phi_se).mean())
        rejected.append(fit.tvstarma.test_constancy().pvalue < 0.05)
    assert np.mean(covered) > 0.92
    assert np.mean(rejected) < 0.1

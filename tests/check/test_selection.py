import numpy as np
import pytest
from support import AR, ARMA, CORRELATED, close, panel

import xtvstarma as tv

AR2 = {"phi": {(1, 0): 0.4, (1, 1): 0.2, (2, 0): -0.3, (2, 1): 0.1}}


@pytest.mark.parametrize(
    ("model", "orders"),
    [(AR, (1, 0)), (AR2, (2, 0)), ({"phi": [0.5, 0.2], "theta": [0.5, 0.1]}, (1, 1))],
)
def test_cross_validation_finds_the_true_orders(model, orders):
    found = [
        panel(15, 1024, seed, **model, **CORRELATED).tvstarma.select(J=2).best for seed in range(15)
    ]
    assert np.mean([(best["ar"], best["ma"]) == orders for best in found]) >= 0.8


@pytest.mark.parametrize("criterion", ["cv", "aic", "bic"])
def test_weights_and_resolution_are_chosen(criterion):
    near, far = tv.weights.Nearest(2), tv.weights.Nearest(3, skip=5)
    data = panel(12, 1500, phi=[lambda u: 0.6 * u, 0.3], weights=near)
    choice = data.tvstarma.select(
        ar=1, ma=0, weights=[[], far, near], J=[0, 2], criterion=criterion
    )
    assert (choice.best["weights"], choice.best["J"]) == (near, 2)
    assert choice.table[criterion].is_monotonic_increasing
    row = choice.table[choice.table.chosen].iloc[0]
    fit = data.tvstarma.fit(**choice.best)
    close([row.mse, row.aic, row.bic], [fit.mse, fit.aic, fit.bic], 1e-6)


def test_all_candidates_use_the_same_rows():
    data = panel(gaps=0.1, **ARMA)
    table = data.tvstarma.select(ar=[1, {1: [0], 12: [0]}], basis=["haar", "mexican_hat"]).table
    assert set(table.nobs) == {int(data[12:].count())}


def test_a_failing_candidate_does_not_lose_the_rest():
    with pytest.warns(tv.FitWarning, match="4 of 6 candidates failed"):
        choice = panel(**AR).tvstarma.select(ar=[1, 900], ma=0, basis=["haar", "hat", "db2"])
    assert choice.best["ar"] == 1
    assert choice.table.error.str.contains("Unknown basis|more parameters").sum() == 4
    assert set(choice.table.nobs.dropna()) == {399 * 6}


def test_learned_weights_get_no_credit_for_having_seen_the_folds():
    table = (
        panel(30, 150, sigma=1.0)
        .tvstarma.select(ar=1, ma=0, J=0, weights=[[], tv.weights.Learned()])
        .table
    )
    assert table[table.chosen].weights.item() == "none"
    assert table.cv.max() - table.cv.min() < 0.01

import numpy as np
from support import AR, close, operator, panel


def test_a_missing_lag_is_the_neighbours_mean_times_its_slope():
    data = panel(gaps=0.2, correlation_km=1500, **AR)
    fit = data.tvstarma.fit(center=None, J=0, penalty=0)
    z, w, seen = data.fillna(0).values, fit.tvstarma.weights().values, data.notnull().values
    means = z @ w.T / np.maximum(seen @ w.T, 1e-300)
    close(fit.fill_slope, (z * means).sum(0) / (seen * means**2).sum(0), 0.03)
    filled = np.where(seen, z, fit.fill_slope.values * means)[:-1]
    columns = np.stack([filled, filled @ w.T], -1)[seen[1:]]
    close(fit.phi[0, 0], np.linalg.lstsq(columns, z[1:][seen[1:]], rcond=None)[0])


def test_arma_predictions_are_near_those_of_an_exact_state_space_filter():
    data = panel(8, 1500, gaps=0.25)
    fit = data.tvstarma.fit(ma=1, J=0, center=None)
    fit["fill_slope"] *= 0  # the exact filter knows that these shocks are independent
    step = np.hstack([operator(fit, "phi", 0), operator(fit, "theta", 0)])
    one, state, doubt, exact = np.eye(8), np.zeros(16), np.zeros((16, 16)), []
    for z in data.values:
        state, seen = np.r_[step @ state, np.zeros(8)], np.flatnonzero(~np.isnan(z))
        doubt = np.block([[step @ doubt @ step.T + one, one], [one, one]])
        exact.append(state[:8])
        gain = doubt[:, seen] @ np.linalg.inv(doubt[np.ix_(seen, seen)])
        state, doubt = state + gain @ (z[seen] - state[seen]), doubt - gain @ doubt[seen]
    assert (fit.tvstarma.predict(data) - exact)[20:].std() < 0.01

"""The example that trains through a layer, in float32 as its users run it."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from examples import cvxpy_layer

from ..on_request import ON_REQUEST


@ON_REQUEST
def test_training_raises_the_return_that_clarabel_confirms(tmp_path):
    with jax.enable_x64(False):
        path = cvxpy_layer.main(["--steps", "15", "--days", "24", "--plot", f"{tmp_path}/a.png"])
    plt.close("all")
    (_, first), (weights, last) = path[0], path[-1]
    assert last > first + 0.2

    signals, returns, root = cvxpy_layer.load(24)
    problem, forecast, w = cvxpy_layer.portfolio_model(root)
    earned = []
    for day, realized in zip(signals, returns, strict=True):
        forecast.value = day @ np.asarray(weights, float)
        problem.solve(solver="CLARABEL")
        earned.append(w.value @ realized)
    assert last == pytest.approx(np.mean(earned), abs=1e-3)

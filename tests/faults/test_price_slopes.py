"""Random-coefficient logit where the price slope differs between products, but not between consumers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import products


@pytest.mark.parametrize("coefficients", [{"log(price)": -6.0}, {"price": -3.0, "price:x": 0.2}])
def test_elasticities_and_costs_follow_from_differences_of_shares(coefficients):
    data = products(2, 6, 6).assign(share=0.08, price=lambda of: of.cost + 2)
    model = br.BLP("share ~ " + " + ".join(coefficients), data, random="x", draws=16)
    res = model.fit(None, fixed=coefficients | {"sigma[x]": 1.0})

    price, share, firm = (data[name].to_numpy()[:6] for name in ("price", "share", "firm"))
    jacobian = np.empty((6, 6))
    for k, nudge in enumerate(1e-5 * np.eye(6, 12)):
        up, down = (res.predict(data.assign(price=data.price + sign * nudge)).to_numpy() for sign in (1, -1))
        jacobian[:, k] = (up - down)[:6] / 2e-5

    assert_allclose(res.elasticities(0), jacobian * price / share[:, None], rtol=1e-6)
    ownership = np.where(firm[:, None] == firm, 1, 0.4)
    assert_allclose(res.costs(conduct=0.4)[:6], price + np.linalg.solve(ownership * jacobian.T, share), rtol=1e-6)

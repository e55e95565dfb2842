"""Competition in prices or quantities, on any demand system: cost recovery and equilibrium.

To check a merger simulation, read in this order:

    games/bertrand.py   the first-order conditions, and the step in prices that they call for
    game.py             taxes, and the test of whether some prices meet the conditions
    costs.py            the costs at which the observed prices meet them
    fixed_point.py      the iteration that finds the new prices
    safeguards.py       what keeps that iteration from diverging
    second_order.py     the check that the prices are a maximum of each firm's profit
    solver.py           the order in which these are tried
"""

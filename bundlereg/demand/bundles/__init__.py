"""Random-coefficient logit demand, with or without bundles (Wang 2021).

Start with `shares.py`, which has the share formula, equations 3 and 4. Then:

    menus.py, pairs.py, nested.py   the same choice without bundles, with bundles of two, and with nests
    choice_sets.py, stacking.py     which bundles exist, and their layout in arrays
    inversion.py, derivatives.py    mean utility from shares, and its derivatives in the parameters
    system.py, demand.py            demand at any prices, as the supply side asks for it

The other files are faster routes for the model without bundles or nests: `chord.py` and `chord_jacobian.py` for the
inversion, `mixed.py` and `mixed_jacobian.py` for demand, and `margins.py` for a joint fit with supply.
"""

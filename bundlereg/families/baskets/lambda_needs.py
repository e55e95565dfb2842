"""What lambda needs of the data, and the check that the pack index comes from other markets.

Lambda multiplies the log of the single unit's share within its nest. Once the single unit's price is held, that share
moves with the prices of the nest's other baskets (Iaria and Wang 2022, equation 21), which are mostly the product's
own packs. `pack_index` measures those. But a market's own index follows its xi, through the prices that firms set and
through who buys.
"""

import ast
from collections.abc import Sequence

import numpy as np

from bundlereg.data.groups import Groups
from bundlereg.data.roles import PACK_INDEX
from bundlereg.errors import IdentificationWarning, listing
from bundlereg.families.checks import Fitted
from bundlereg.formula.language.terms import Term, called, factors_of, syntax, variables
from bundlereg.notes import Finding, check
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.sample import Observed

NEED = (
    "Lambda needs pack prices that move apart from the single unit's, or else many mixed baskets whose other products "
    "have shifters."
)
FROM_OTHER_MARKETS = f"`hausman({PACK_INDEX}, by=period)`"
#: The lambdas at which to show results if the data cannot tell: from close substitutes to nearly a logit.
TRIAL_VALUES = [0.5, 0.7, 0.9]
#: An instrument whose correlation with the market's own index is above this is a copy of it.
COPY = 0.9999
#: Below this it is that index with the sign reversed, as a mean over all of the product's other markets is.
REVERSED = -0.9


def advice(observed: Observed, lambdas: Sequence[str]) -> str:
    """What to do about some `lambdas` whose instruments are weak or missing. It is empty if there are none."""
    if not lambdas:
        return ""
    held = dict.fromkeys(lambdas, TRIAL_VALUES[-1])
    trials = dict.fromkeys(lambdas, TRIAL_VALUES)
    hold = f"hold it with `fit(fixed={held})`, and show results at several values: `res.sensitivity(fixed={trials})`."
    table = observed.table
    if PACK_INDEX in variables(observed.specification.instruments):
        return f"{NEED} Even `{PACK_INDEX}` does not serve in these data, so {hold}"
    if PACK_INDEX in table.columns:
        return (
            f"{NEED} Add {FROM_OTHER_MARKETS} to the instruments, which needs several markets in each period. If there "
            f"is only one, or that is weak too, {hold}"
        )
    return f"{NEED} If the data have neither, {hold}"


def has_index(fit: Fitted) -> bool:
    return bool(fit.instruments) and PACK_INDEX in fit.sample.table.columns


@check("own-pack-index", IdentificationWarning, applies=has_index)
def own_pack_index(fit: Fitted) -> Finding | None:
    """No instrument is made from the market's own pack index."""
    written = [str(term) for term in fit.sample.observed.specification.instruments if _uses_own_index(term)]
    suspects = written or _disguised_indices(fit)
    if not suspects:
        return None
    return Finding(
        f"The instrument `{listing(suspects)}` comes down to the market's own pack prices, which follow its demand. "
        f"That biases lambda, however strong the first stage. Use {FROM_OTHER_MARKETS}, which averages other places in "
        "the same period, with no effect for each product in each period."
    )


def _uses_own_index(term: Term) -> bool:
    """Whether a term has the index anywhere but inside `hausman`."""

    def has_own(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id == PACK_INDEX
        return called(node) != "hausman" and any(map(has_own, ast.iter_child_nodes(node)))

    return any(has_own(syntax(factor)) for factor in factors_of([term]))


def _disguised_indices(fit: Fitted) -> list[str]:
    """The instruments that are the market's own index or its negative, net of products and the absorbed effects."""
    sample = fit.sample
    design = sample.design.as_written
    shifters = design.shifters
    index = sample.table.columns[PACK_INDEX]
    if index.dtype.kind != "f" or not shifters:
        return []
    columns = np.column_stack([index.to_numpy(float, na_value=0), *shifters.values()])[design.used]
    products = Groups.of(sample.table.products.codes[design.used])
    net = Absorber([products, *sample.absorber.effects]).remove(np.asfortranarray(np.nan_to_num(columns)))
    lengths = np.linalg.norm(net, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a column that does not vary is no suspect
        correlation = net[:, 0] @ net[:, 1:] / (lengths[0] * lengths[1:])
    return [name for name, value in zip(shifters, correlation) if value > COPY or value < REVERSED]

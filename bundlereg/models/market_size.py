"""The same sales in a market of another size."""

from dataclasses import dataclass, field
from typing import Any

from bundlereg.arrays import Floats
from bundlereg.data.columns import rescaled
from bundlereg.sample import Observed


@dataclass(frozen=True)
class Resized:
    """A model's `formula`, `data` and changed `arguments`. The columns in `factors` are the user's, times those."""

    formula: str
    data: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, observed: Observed, share: Floats, factor: float, budget: Any, formula: str = "") -> "Resized":
        """Each row's `share` is divided by the `factor`, and any size or `budget` is multiplied by it.

        The left side of the `formula`, by default the observed one, becomes a column.
        """
        table = observed.table
        left, _, right = (formula or observed.formula).partition("~")
        name = left.strip() if left.strip() in table.source else "share"
        sizes = [column for column in (table.roles.size, budget) if isinstance(column, str)]
        factors = dict.fromkeys(sizes, float(factor))
        smaller_share = table.series(share / factor, name, fill=0.0).to_numpy()
        frame = rescaled(table.source, factors).assign(**{name: smaller_share})
        arguments = {} if isinstance(budget, str | None) else {"budget": budget * factor}
        if observed.subset is not None:  # its condition may speak of the columns that were scaled
            arguments["subset"] = observed.subset.chosen
        return cls(f"{name} ~ {right.strip()}", frame, arguments=arguments, factors=factors)

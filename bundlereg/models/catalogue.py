"""The public classes, by name."""

from bundlereg.models.base import Model
from bundlereg.models.baskets import PONL
from bundlereg.models.bounds import ZeroShareBounds
from bundlereg.models.bundles import BLP, BundleLogit
from bundlereg.models.flexible import FIL
from bundlereg.models.nested import GNE, Logit, NestedLogit

MODELS: dict[str, type[Model]] = {
    kind.__name__: kind for kind in (Logit, NestedLogit, GNE, FIL, BLP, BundleLogit, PONL, ZeroShareBounds)
}

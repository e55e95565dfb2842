"""The sweep's cases: few enough to run, with every pair of options in one of them."""

import itertools
import random
from dataclasses import dataclass
from functools import cache

from tests.sweep.economy import MODELS
from tests.sweep.options import OPTIONS

#: Options in one case, beside those that they need. Each pair in a case is tried at once.
WIDTH = 9
#: Each model has so many further cases, whose options are drawn at random.
SEEDED = 4
#: Pairs that the package refuses, by the start of their keys. Each has a case to itself, so that it hides no other.
APART = [
    *itertools.product(["supply", "micro"], ["zeros=counts", "counterfactual.draws=weak"]),
    *itertools.product(["supply"], ["group"]),
    *itertools.product(["fit.cov_type=nonrobust"], ["fit.cluster", "zeros=counts"]),
    *itertools.product(["fit.method"], ["fit.steps", "supply", "micro", "zeros=counts"]),
    ("fit.cov_type=None", "counterfactual.reps"),
    ("budget", "size"),
    ("bundles", "category"),
    ("budget", "micro"),
    ("counterfactual.pricing=linear", "counterfactual.pack_price"),
    ("counterfactual.price_floor", "counterfactual.pack_price"),
]
#: Options that some models refuse, and by model the further pairs that it refuses.
REFUSED = {
    "zeros=counts": {"FIL", "BLP", "BundleLogit", "ZeroShareBounds"},
    "zeros=laplace": {"PONL", "BundleLogit", "ZeroShareBounds"},
    "micro": {"Logit"},
    "micro=by_size": {"Logit"},
    **dict.fromkeys(
        [
            "zeros=drop",
            "fit.cov_type=HC1",
            "fit.cov_type=nonrobust",
            "fit.steps=2",
            "fit.steps=other",
            "fit.small_sample",
        ],
        ("ZeroShareBounds",),
    ),
    "counterfactual.draws=weak": {"ZeroShareBounds"},
}
APART_IN = {
    "PONL": [("supply", "random"), ("zeros=counts", "random")],
    "ZeroShareBounds": [
        *itertools.product(["nests"], ["random", "demographics", "bundles", "category", "exclude"]),
        ("crossed", "absorb"),
    ],
}
#: Options that multiply the time of a case, by kind. A case has two kinds only where a pair needs them.
SLOW = {
    "joint": ("supply", "micro"),
    "draws": ("fit.cov_type=bootstrap", "counterfactual.reps"),
    "tastes": ("random", "demographics", "bundles", "category", "exclude"),
    "repeats": ("fit.steps=other", "fit.starts"),
}


@dataclass(frozen=True)
class Case:
    """A model with some options."""

    model: str
    keys: tuple

    def __str__(self):
        return f"{self.model}({','.join(self.keys)})"

    @property
    def options(self):
        """With those that they need, in the order of the list."""
        return [OPTIONS[key] for key in completed(self.model, self.keys)]


@cache
def completed(model, keys):
    found = set(keys)
    for key in keys:
        found |= set(completed(model, tuple(need for need in OPTIONS[key].needs if OPTIONS[need].is_taken_by(model))))
    return tuple(key for key in OPTIONS if key in found)


def can_be_given(model, keys):
    """Whether the model takes them all, and no argument gets two values."""
    options = [OPTIONS[key] for key in completed(model, keys)]
    is_taken = all(option.is_taken_by(model) for option in options)
    return is_taken and len({(option.call, option.argument) for option in options}) == len(options)


def is_expected_to_run(model, keys):
    keys = completed(model, keys)

    def has(start):
        return any(key.startswith(start) for key in keys)

    if any(model in REFUSED.get(key, ()) for key in keys):
        return False
    if has("fit.reweight_at_start") and not (model in ("BLP", "BundleLogit") or has("supply") or has("micro")):
        return False
    return not any(has(one) and has(other) for one, other in APART + APART_IN.get(model, []))


def slow_kinds(model, keys):
    keys = completed(model, keys)
    if model == "ZeroShareBounds" and any(key.startswith("fit.cluster") for key in keys):
        keys += ("fit.cov_type=bootstrap",)
    kinds = {kind for kind, starts in SLOW.items() if any(key.startswith(starts) for key in keys)}
    return kinds - {"tastes"} if model in ("BLP", "BundleLogit") else kinds  # those have them in any case


def can_join(model, keys, key):
    wider = (*keys, key)
    if not can_be_given(model, wider) or not is_expected_to_run(model, wider):
        return False
    return len(slow_kinds(model, wider)) <= max(1, len(slow_kinds(model, keys)))


@cache
def every_pair():
    """Each pair that can be given together, with the models on which it should run, or else all that take it."""
    found = {}
    for pair in itertools.combinations(OPTIONS, 2):
        if taking := [model for model in MODELS if can_be_given(model, pair)]:
            found[pair] = [model for model in taking if is_expected_to_run(model, pair)] or taking
    return found


@cache
def covering_cases():
    """Greedy: start from a pair that no case has yet, and add the options that bring most such pairs."""
    generator, left, cases = random.Random(0), dict(every_pair()), []
    order = sorted(left, key=lambda pair: (-len(slow_kinds(left[pair][0], pair)), len(left[pair]), generator.random()))
    for pair in (pair for pair in order if pair in left):
        # The models are listed from the quickest.
        model = left[pair][0] if slow_kinds(left[pair][0], pair) else generator.choice(left[pair])
        keys = pair
        while is_expected_to_run(model, keys) and len(keys) < WIDTH:
            gains = {
                key: sum((key, other) in left or (other, key) in left for other in completed(model, keys))
                for key in OPTIONS
                if key not in completed(model, keys)
            }
            ranked = sorted((key for key in gains if gains[key]), key=lambda key: (-gains[key], generator.random()))
            if (best := next((key for key in ranked if can_join(model, keys, key)), None)) is None:
                break
            keys += (best,)
        new = tuple(pair for pair in itertools.combinations(completed(model, keys), 2) if pair in left)
        for covered in new:
            del left[covered]
        cases.append(Case(model, keys))
    return cases


def seeded_cases(each=SEEDED, width=WIDTH, without=()):
    """For each model, cases of options drawn at random from all that it takes."""
    cases = []
    for model, number in itertools.product(MODELS, range(each)):
        keys = ()
        for key in random.Random(f"{model} {number}").sample(list(OPTIONS), len(OPTIONS)):
            is_open = len(keys) < width and OPTIONS[key].argument not in without
            if is_open and can_join(model, keys, key):
                keys += (key,)
        cases.append(Case(model, keys))
    return cases


def parts_of(case, is_refused):
    """Smaller cases that hold every pair of a refused one, but for the least set of options that is refused."""
    culprits = case.keys
    for key in case.keys:
        fewer = tuple(other for other in culprits if other != key)
        if is_refused(Case(case.model, fewer)):
            culprits = fewer
    without_each = [Case(case.model, tuple(other for other in case.keys if other != key)) for key in culprits[:3]]
    if len(culprits) != 1:
        return without_each
    pairs = [Case(case.model, (culprits[0], other)) for other in case.keys if other != culprits[0]]
    return without_each + pairs

"""What must hold in an installation without extras. It runs outside the checkout."""

import sys
import warnings
from pathlib import Path

import bundlereg as br

warnings.simplefilter("ignore", br.BundleRegWarning)
assert Path(br.__file__).is_relative_to(sys.prefix)
shipped = (Path(__file__).parent.parent / "bundlereg/datasets/files").glob("*.csv.gz")
assert br.datasets.names() == sorted(file.name.removesuffix(".csv.gz") for file in shipped)
assert all(len(br.datasets.load(name)) for name in br.datasets.names())

for name in ("GNE", "FIL", "BundleLogit", "PONL", "ZeroShareBounds"):
    data, arguments, truth = br.datasets.simulated(name)
    res = getattr(br, name)("share ~ price + C(brand) | hausman_iv", data, **arguments).fit("bootstrap", reps=10)
    assert "hausman_iv" in str(res.summary()), name
    assert abs(res.params["price"] - truth["price"]) < 4 * res.bse["price"], name
    assert res.counterfactual(merge=["A", "B"], markets=[0]).effects.percent["price", "merging firms"] > 0, name

cars, formula = br.datasets.load("automobiles"), "share ~ price + hpwt | blp(hpwt)"
cars.to_csv("cars.csv", index=False)
Path("cars.parquet").write_bytes(b"PAR1\0\0\0\0PAR1")
for extra, call in {
    "plot": lambda: br.Logit(formula, "cars.csv", market="year").fit().plot_params(),
    "lasso": lambda: br.FIL(formula, cars, market="year", proximity="hpwt", lasso=True),
    "files": lambda: br.read("cars.parquet"),
}.items():
    try:
        call()
    except br.MissingExtraError as error:
        assert f"bundlereg[{extra}]" in str(error)
    else:
        sys.exit(f"The `{extra}` extra was not asked for.")

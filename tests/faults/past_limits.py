"""Inputs past each stated limit. As a program, this tries them under a cap of 3 GB, and prints what each gave."""

import gzip
import json
import resource
import sys
import time
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bundlereg as br

MB = 2**20
CAP = 3 * 2**30
FORMULA = "share ~ price + x | w + z"
ONE_ARRAY = "limit for one array is 4 GB"


@cache
def table(markets=40, products=6):
    row = np.arange(markets * products)
    w, x, z, xi = np.random.default_rng(0).normal(0, 0.5, (4, len(row)))
    data = pd.DataFrame({"market": row // products, "product": row % products, "firm": row % 3, "row": row})
    data = data.assign(w=w, x=x, z=z, price=3 + w, n=10**6)
    weight = np.exp(1 - data.price + x + 0.2 * xi) / products
    return data.assign(share=weight / (1 + weight.groupby(data.market).transform("sum")))


@cache
def fit(markets=40, products=6):
    return br.Logit(FORMULA, table(markets, products)).fit()


def huge_file(folder):
    with open(folder / "huge.csv", "wb") as file:
        file.truncate(2049 * MB)  # a hole, which takes no room on the disk
    return folder / "huge.csv"


def packed_file(folder):
    """3,200 MB, in two hundred parts. The file ends with that size, as it would if it were in one."""
    parts = gzip.compress(b"1,2\n" * (4 * MB)) * 200
    (folder / "packed.csv.gz").write_bytes(parts[:-4] + (3200 * MB).to_bytes(4, "little"))
    return folder / "packed.csv.gz"


def declaring(path, member, size):
    """A zip file whose directory gives one member this size, as the directory of such a file would."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(member, "{}")
        file.filelist[0].file_size = size
    return path


def wide_sheet(folder):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"] = "a"
    book.active["XFD2000"] = 1
    book.save(folder / "wide.xlsx")
    return folder / "wide.xlsx"


def long_parquet(folder):
    import pyarrow as pa
    from pyarrow import parquet

    part = pa.table({f"x{k}": pa.nulls(10**6, pa.int8()) for k in range(30)})
    with parquet.ParquetWriter(folder / "long.parquet", part.schema) as file:
        for _ in range(9):
            file.write_table(part)
    return folder / "long.parquet"


def long_field(folder):
    (folder / "field.csv").write_text("a,b\n" + "x" * 131_073 + ",1\n")
    return folder / "field.csv"


def cases(folder):
    """By name: the words of the refusal, a function, and its arguments."""
    small, res, wide = table(), fit(), table(2, 30_000)
    nested = br.NestedLogit(FORMULA, small, nests="firm").fit()
    tastes = {"random": "price + x + w + z"}
    many = " + ".join(f"I(x**{k})" for k in range(1, 17))
    sequence = Path(__file__).parents[1] / "files/samples/sequence.rds"

    def call(words, function, *given, **named):
        return words, function, given, named

    return {
        "file": call("limit of 2,048 MB", br.read, huge_file(folder)),
        "packed file": call("limit of 2,048 MB", br.read, packed_file(folder)),
        "Parquet table": call("limit of 2,048 MB", br.read, long_parquet(folder)),
        "R sequence": call("limit of 2,048 MB", br.read, sequence),
        "workbook": call("limit of 1,024 MB", br.read, declaring(folder / "a.xlsx", "xl/workbook.xml", 1100 * MB)),
        "sheet": call("20,000,000 cells", br.read, wide_sheet(folder)),
        "field": call("too long", br.read, long_field(folder)),
        "stored fit": call("limit of 1,024 MB", br.load, declaring(folder / "fit", "contents.json", 1600 * MB)),
        "fit's reps": call("limit is 1,000,000", res.model.fit, "bootstrap", reps=10**9),
        "bootstrap's reps": call("limit is 1,000,000", res.bootstrap, len, reps=10**9),
        "counterfactual's reps": call("limit is 1,000,000", res.counterfactual, merge=[0, 1], reps=10**9),
        "rivers_vuong's reps": call("limit is 1,000,000", br.rivers_vuong, res, nested, reps=10**9),
        "starts": call("limit is 10,000", br.BLP(FORMULA, small, random="x").fit, starts=10**9),
        "n_jobs": call("limit is 1,024", res.model.fit, n_jobs=10**9),
        "digits": call("limit is 100", br.compare, [res], digits=10**9),
        "terms": call("more than 23,170 terms", br.Logit, f"share ~ ({many})^16", small),
        "dummies": call(ONE_ARRAY, br.Logit, "share ~ price + C(row)", wide),
        "columns": call("more rows than columns", br.Logit, "share ~ price + C(product):C(market)", small),
        "poly": call("more rows than columns", br.Logit, "share ~ price + poly(x, 1000000000)", small),
        "synergies": call(
            "only 994 rows", br.BundleLogit, FORMULA, table(14, 71), bundles="distinct", synergy="C(bundle)"
        ),
        "draws": call(ONE_ARRAY, br.BLP, FORMULA, small, random="x", draws=10**9),
        "grid": call(ONE_ARRAY, br.BLP, FORMULA, small, integration="hermite", draws=1000, **tastes),
        "max_size": call(ONE_ARRAY, br.BundleLogit, FORMULA, small, bundles="baskets", max_size=10**9),
        "pairs": call(ONE_ARRAY, br.BundleLogit, FORMULA, wide, bundles="distinct"),
        "degree": call("at most 20", br.FIL, FORMULA, small, proximity="x", degree=10**9),
        "proximities": call(ONE_ARRAY, lambda: br.FIL(FORMULA, wide, proximity="x").fit()),
        "width": call("limit of 50", br.GNE, FORMULA, small, nests="ordered(x, width=1000000000)"),
        "cells": call(ONE_ARRAY, lambda: br.ZeroShareBounds(FORMULA, small, size="n", r_max=10**9).fit()),
        "effects": call(ONE_ARRAY, lambda: br.ZeroShareBounds(FORMULA, wide, size="n", absorb="product").fit()),
        "elasticities": call(ONE_ARRAY, fit(2, 30_000).elasticities, 0),
        "groups": call(ONE_ARRAY, fit(2, 30_000).elasticities, by="product"),
        "pass-through": call(ONE_ARRAY, fit(2, 30_000).pass_through, 0),
        "outside share": call("outside", br.Logit, FORMULA, small.assign(share=(1 - 1e-8) / 6)),
        "within the limit": call("not enough memory", fit(2, 22_000).elasticities, 0),
    }


def main(folder, *only):
    warnings.simplefilter("ignore")
    prepared = cases(Path(folder))
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    for name in only or prepared:
        words, function, given, named = prepared[name]
        start = time.process_time()
        try:
            function(*given, **named)
            answer = "It was accepted."
        except Exception as error:
            answer = str(error) if isinstance(error, br.BundleRegError) else f"A raw {type(error).__name__}."
        seconds = round(time.process_time() - start, 2)
        print(json.dumps({"case": name, "cpu_seconds": seconds, "expected": words, "answer": answer}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

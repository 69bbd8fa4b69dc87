"""Direct estimates in svy, which svy-sae leaves them to."""

import polars as pl
import svy


def convert(name, table):
    return pl.from_pandas(table)


def collect(result):
    table = result.to_polars().sort(pl.col("area").cast(pl.Int64))
    return table["est"].to_numpy(), table["se"].to_numpy() ** 2


def direct(sample):
    design = svy.Design(stratum="stratum", psu="cluster", wgt="weight")
    return svy.Sample(sample, design).estimation.mean(y="income", by="area")

"""A small simulated population with a sample, and the nested error predictors as dense matrices."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def country(seed=0, areas=14, unsampled=2):
    """A census, a sample from all but the last areas, and the table of means."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(12, 40, areas)
    codes = np.repeat(np.arange(areas), sizes)
    n = len(codes)
    census = pd.DataFrame(
        {
            "area": np.array([f"a{i:02}" for i in range(areas)])[codes],
            "x": rng.lognormal(1 + rng.normal(0, 0.3, areas)[codes], 0.5),
            "z": rng.normal(size=areas)[codes],
            "sex": rng.choice(["f", "m"], n),
            "region": np.array(["east", "north", "west"])[codes % 3],
            "k": rng.uniform(0.5, 3, n),
            "a": rng.uniform(0.5, 2, areas)[codes],
        }
    )
    y = 10 + census["x"] - census["z"] + 1.5 * rng.normal(size=areas)[codes] + 2 * rng.normal(size=n)
    picked = [
        rng.choice(np.flatnonzero(codes == i), 1 + i % 8, replace=False) for i in range(areas - unsampled)
    ]
    rows = rng.permutation(np.concatenate(picked))
    sample = census.assign(y=y, w=rng.uniform(1, 9, n)).iloc[rows]
    grouped = census.groupby("area")
    means = (
        grouped[["x", "z", "k", "a"]].mean().assign(region=grouped["region"].first(), N=sizes).reset_index()
    )
    return sample, means, census


def dense_model(sample, means, sigma2_u, sigma2_e, *, scaled=False, weighted=False, sized=True, ratio=None):
    """For y ~ x + z: the matrix `weights` with θ̂ = weights @ y, and the exact covariance of θ̂ − θ."""
    n, m = len(sample), len(means)
    x = np.column_stack([np.ones(n), sample["x"], sample["z"]])
    x_means = np.column_stack([np.ones(m), means["x"], means["z"]])
    z = (sample["area"].to_numpy()[:, None] == means["area"].to_numpy()).astype(float)
    k = sample["k"].to_numpy() if scaled else np.ones(n)
    a, k_means = (means[name].to_numpy() if scaled else np.ones(m) for name in ("a", "k"))
    c = (sample["w"].to_numpy() if weighted else 1) / k
    shares = (z * c[:, None]).T / np.maximum(c @ z, 1e-300)[:, None]
    signal = (sigma2_u / sigma2_e if ratio is None else ratio) * a
    noise = np.where(z.any(axis=0), shares**2 @ k, np.inf)
    gamma = signal / (signal + noise + 1e-300)
    rows = c[:, None] * (x - z * gamma @ shares @ x)
    to_beta = np.linalg.solve(x.T @ rows, rows.T)
    inverse_size = 1 / means["N"].to_numpy() if sized else np.zeros(m)
    seen = z.T * inverse_size[:, None]
    share = 1 - seen.sum(axis=1)
    own = (share * gamma)[:, None] * shares
    d = x_means - (seen + own) @ x
    rest = sigma2_e * (k_means - seen @ k) * inverse_size
    v = sigma2_u * (z * a) @ z.T + sigma2_e * np.diag(k)
    on_units = own + d @ to_beta
    on_effects = on_units @ z - np.diag(share)
    covariance = sigma2_u * (on_effects * a) @ on_effects.T + sigma2_e * (on_units * k) @ on_units.T
    return SimpleNamespace(
        weights=seen + on_units,
        covariance=covariance + np.diag(rest),
        to_beta=to_beta,
        x=x,
        z=z,
        k=k,
        a=a,
        v=v,
        d=d,
        gamma=gamma,
        share=share,
        rest=rest,
        noise=noise,
    )

"""Random synthetic tables with the structure that real ones have, and specs to go with them."""

import numpy as np
import pandas as pd


def _columns(rng, n, y, x):
    """Each kind of column, and the lines that a spec may have for it."""
    group = rng.choice(list("abcd"), n, p=[0.6, 0.3, 0.08, 0.02])
    noise = rng.normal(size=n)
    height, weight = rng.normal(170, 9, n).round(), rng.lognormal(4.3, 0.2, n).round(1)
    return {
        "plain": (x + noise, 'missing = "mnar"'),
        "group": (group, 'role = "auxiliary"'),
        "nested": (np.where(group == "a", "none", np.char.add(group, (x > 0).astype(str))), ""),
        "branch": (np.where(group == "b", np.exp(noise), np.nan), "applies_if = \"group == 'b'\""),
        "twig": (np.where(x > 0, noise, np.nan), 'applies_if = "plain > 0"\nmissing = "mnar"'),
        "copy": (y, 'role = "later"\nmissing = "mnar"'),
        "splits": (y * 3 + rng.random(n), 'direction = "high"'),
        "cause": (pd.Series(group).where(y == 1), 'applies_if = "died == 1"'),
        "gaps_tell": (np.where(y == 1, np.nan, noise), 'missing = "mnar"'),
        "tick": (pd.Series(["Y"] * n).where(x > 0.5), 'blank_means = "N"'),
        "constant": (np.full(n, 7.5), 'role = "carried"'),
        "empty": (np.full(n, np.nan), 'role = "later"'),
        "rare": (np.where(rng.random(n) < 0.05, noise, np.nan), "shift_sd = 1"),
        "one_in_all": (np.arange(n) == 0, "shift_range = [0, 2]"),
        "twin": (2 * (x + noise) + 1, 'formula = "2 * plain + 1"'),
        "height": (height, "range = [150, 190]"),
        "weight": (weight, 'transform = "log"'),
        "bmi": (weight / height**2 * 1e4, 'formula = "weight / (height / 100) ** 2"'),
        "hospital": (rng.choice([101, 205, 340, 999], n), 'type = "categorical"'),
        "grade": (rng.choice([1, 2, 4], n), 'type = "ordinal"\ndirection = "low"'),
        "sentinel": (
            np.where(rng.random(n) < 0.2, -99, np.exp(noise)),
            "missing_codes = [-99]\nmnar_codes = [-99]",
        ),
        "two_units": (np.where(rng.random(n) < 0.3, 98, 37) + noise / 3, ""),
        "limit": (np.where(x > 1, ">1", np.where(x < -1, "<-1", x.round(2).astype(str))), ""),
        "all_limit": (np.where(x < 2, "<0.5", "0.7"), 'type = "continuous"\nrole = "later"'),
        "not_applicable": (
            np.where(group == "a", "N/A", noise.round(2).astype(str)),
            'missing = "mnar"',
        ),
        "futime": (np.ceil(rng.exponential(100 / (1 + 3 * y))), ""),
        "huge": (1e12 * np.exp(3 * noise), ""),
        "patient": (np.arange(n) // 3, ""),
    }


def awkward_table(seed):
    """A table with the outcome `died`, and for half of the seeds a spec that lists its columns."""
    rng = np.random.default_rng(seed)
    n, x = (n := int(rng.choice([24, 40, 90, 250]))), rng.normal(size=n)
    y = (rng.choice([0.5, 3]) * x + rng.logistic(size=n) > rng.choice([0, 1.5])).astype(int)
    kinds = _columns(rng, n, y, x)
    chosen = [*rng.permutation(list(kinds))[: rng.integers(1, 11)]]
    spec = ""
    if rng.random() < 0.5:
        needed = {
            "branch": ["group"],
            "twig": ["plain"],
            "twin": ["plain"],
            "bmi": ["weight", "height"],
        }
        spec = "".join(
            f"[columns.{c}]\n{kinds[c][1] if rng.random() < 0.7 else ''}\n" for c in chosen
        )
        chosen += [other for name in chosen for other in needed.get(name, ())]
    table = pd.DataFrame({name: kinds[name][0] for name in chosen})
    table = table.mask(rng.random(table.shape) < rng.choice([0, 0.1, 0.5], table.shape[1]))
    settings = (
        f"[imputation]\ndraws = 1\noutliers = '{rng.choice(['keep', 'exclude'])}'\n"
        f"method = '{rng.choice(['gaussian', 'gaussian', 'gaussian', 'mean', 'soft', 'ppca'])}'\n"
        "[model]\nfolds = 2\nmin_events = 3\n"
        f"missing_indicators = {str(rng.random() < 0.3).lower()}\n"
    )
    return table.assign(died=y), spec + settings


def awkward_outcome(seed):
    """The same with a follow-up or a number, perhaps in centres; and the flags that say so."""
    (table, spec), rng = awkward_table(seed), np.random.default_rng([seed, 1])
    n, flags = len(table), {"outcome": "died", "curves": bool(rng.random() < 0.3)}
    number = np.exp(rng.choice([0.2, 1.5]) * (rng.normal(size=n) - table["died"]))
    number = number.round(rng.choice([0, 3])).mask(rng.random(n) < rng.choice([0, 0.2]))
    if rng.random() < 0.3:
        table, flags["centre"] = (
            table.assign(site=rng.integers(rng.choice([3, 30]), size=n)),
            "site",
        )
    if rng.random() < 0.5:
        return table.assign(died=number), spec, flags | {"family": "linear"}
    ends = table["died"].mask(rng.random(n) < rng.choice([0, 0.03, 0.3]), 2)
    return table.assign(died=ends, t=number), spec, flags | {"time": "t", "positive": "1"}

"""The battery's one table and one figure."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from scripts.battery.rivals import RATE
from scripts.battery.trial import OURS
from scripts.battery.truth import CUTS

_NO_FINDINGS = ("fit", "summed counts")
_KEYS = ["situation", "method", "level"]
# The share of the other sign at which the lists of a replication are cut.
EQUAL_SHARE = 0.08


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each situation, method and level. All but `cases` are means over the cases."""
    rows = rows.set_index(_KEYS).drop(columns="seed").astype(float)
    false = rows.get("false", np.nan)
    found = rows.get("found", pd.Series(np.nan, rows.index))
    rows = rows.assign(
        found=found,
        false=false,
        true=found - false,
        any_false=np.sign(false),
        false_share=false / found.clip(lower=1),
    )
    cases = rows.groupby(_KEYS, sort=False)
    table = cases.mean()
    table.insert(0, "cases", cases.size())
    if f"found_at_{CUTS[0]}" in table:
        lengths = np.column_stack([table.pop(f"found_at_{cut}") for cut in CUTS])
        errors = np.column_stack([table.pop(f"false_at_{cut}") for cut in CUTS])
        table["found_at_equal_share"] = list(map(_longest_list, lengths, errors))
    return table


def _longest_list(lengths: np.ndarray, errors: np.ndarray) -> float:
    """The mean length of the lists, at the rate that gives the equal share of errors."""
    if np.isnan(lengths).any():
        return np.nan
    shares = errors / np.maximum(lengths, 1e-9)
    # Interpolation needs shares that never fall, so each is the least from there on.
    least_shares = np.minimum.accumulate(shares[::-1])[::-1]
    return float(np.interp(EQUAL_SHARE, least_shares, lengths, left=0))


def _of(table: pd.DataFrame, method: str, level: str, column: str) -> pd.Series:
    """One figure of each situation, or NaN where it has none."""
    index = table.index
    is_method = index.get_level_values("method") == method
    is_level = index.get_level_values("level") == level
    values = table.reindex(columns=[column])[column][is_method & is_level]
    return values.droplevel(["method", "level"]).reindex(index.unique("situation"))


def _levels_with_findings(table: pd.DataFrame) -> list[str]:
    return [level for level in table.index.unique("level") if level not in _NO_FINDINGS]


def _is_null(table: pd.DataFrame) -> np.ndarray:
    return table.index.unique("situation").str.startswith("null/")


def overview(table: pd.DataFrame) -> str:
    """The main columns, for a terminal. Shares are in per cent."""
    fit = {name: 100 * _of(table, OURS, "fit", name) for name in ("converged", "refused")}
    fit["seconds"] = _of(table, OURS, "fit", "seconds")
    covered = {"covered": 100 * _of(table, OURS, "edges", "covered")}
    nulls = {
        level.replace("p_permutation,", "p"): 100 * _of(table, OURS, level, "any_false")
        for level in _levels_with_findings(table)
    }
    effects = {
        "found": _of(table, OURS, "edges", "found"),
        "true": _of(table, OURS, "edges", "true"),
        "BH true": _of(table, "BH", "edges", "true"),
        "ash true": _of(table, "ash", "edges", "true"),
        **{
            f"false {level}": 100 * _of(table, OURS, level, "false_share")
            for level in ("edges", "regions", "blocks")
        },
        **covered,
        "affected": 100 * _of(table, OURS, "edges", "affected_covered"),
    }
    parts = (
        pd.DataFrame(nulls | covered | fit)[_is_null(table)],
        pd.DataFrame(effects | fit)[~_is_null(table)],
    )
    texts = [part.round(1).to_string(na_rep="", index_names=False) for part in parts if len(part)]
    return "\n\n".join(texts)


def draw(table: pd.DataFrame) -> Figure:
    """Each situation is a line: the errors with no effect, and then errors and power with one."""
    null = _is_null(table)
    known = _of(table, OURS, "edges", "false").notna().to_numpy()
    effect = known & ~null
    figure = Figure((17, 1.6 + 0.15 * max(null.sum(), effect.sum(), 6)), layout="constrained")
    nulls, errors, power = figure.subplots(1, 3)
    rivals = [method for method in table.index.unique("method") if method != OURS]
    for number, method in enumerate([*rivals, OURS]):
        style = {"marker": "x+1234"[number % 6], "color": f"C{number}", "label": method}
        if method == OURS:
            style |= {"marker": "o", "color": "black", "s": 14}
        rates = [_of(table, method, level, "any_false") for level in _levels_with_findings(table)]
        worst = pd.concat(rates, axis=1).max(axis=1)
        nulls.scatter(100 * worst[null], range(null.sum()), **style)
        share = _of(table, method, "edges", "false_share")
        errors.scatter(100 * share[effect], range(effect.sum()), **style)
        power.scatter(_of(table, method, "edges", "true")[effect], range(effect.sum()), **style)
    names = table.index.unique("situation")
    panels = (
        (nulls, names[null], "No effect: % of fits with a finding, at the worst level"),
        (errors, names[effect], "An effect: % of the edges found that are false"),
        (power, names[effect], "True edges found"),
    )
    for axes, rows, title in panels:
        axes.set_xscale("symlog", linthresh=10, linscale=1.5)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_yticks(range(len(rows)), rows if axes is not power else [], fontsize=7)
        axes.set(title=title, ylim=(len(rows), -1))
        axes.set_xlim(left=-0.3)
        axes.grid(axis="y", alpha=0.3)
        if axes is not power:
            axes.axvline(100 * RATE, color="grey")
            axes.set_xticks([0, 5, 10, 20, 50, 100])
    figure.legend(*errors.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure

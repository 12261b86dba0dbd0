"""Statistics of a study, on the conditions that every variant finished."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tsfast.host.figures import figure
from tsfast.host.files import replacing, write_text
from tsfast.host.tables import markdown_table, markdown_text, write_csv

_COSTS = ["epochs", "seconds", "peak_bytes"]
_OUTCOMES = ["mse", "mae", *_COSTS, "error"]


@dataclass(frozen=True)
class Report:
    """The tables of runs.csv, summary.csv and cost.csv, and the text of report.md."""

    runs: pd.DataFrame
    summary: pd.DataFrame
    cost: pd.DataFrame
    markdown: str


def _statistics(values: Any, first: Any) -> dict[str, float]:
    """A variant's errors summarised, with one-tailed tests that the `first` one's are lower."""
    from scipy import stats

    count, mean, deviation = len(values), values.mean(), values.std()
    half = stats.t.ppf(0.975, count - 1) * deviation / math.sqrt(count) if count > 1 else math.nan
    row = {"n": count, "mean": mean, "deviation": deviation, "minimum": values.min()}
    row |= {"95% low": mean - half, "95% high": mean + half}
    if values.name == first.name:
        return row | {"Mann-Whitney p": math.nan, "Wilcoxon p": math.nan}
    differ = (values != first).any()
    return row | {
        "Mann-Whitney p": stats.mannwhitneyu(first, values, alternative="less").pvalue,
        "Wilcoxon p": stats.wilcoxon(first, values, alternative="less").pvalue if differ else 1.0,
    }


def _markdown(table: pd.DataFrame, digits: str) -> str:
    def cell(name: Any, value: Any) -> Any:
        if not isinstance(value, float):
            return markdown_text(str(value))
        return "" if math.isnan(value) else format(value, ".2g" if name.endswith(" p") else digits)

    records = table.to_dict("records")
    return markdown_table([{str(k): cell(k, v) for k, v in row.items()} for row in records])


def _plot(path: Path, scopes: dict[str, pd.DataFrame]) -> None:
    height = 1 + 0.3 * scopes["all"].shape[1]
    with figure(path, rows=len(scopes), size=(8, height * len(scopes))) as axes:
        for plot, (scope, errors) in zip(axes, scopes.items(), strict=True):
            plot.boxplot(
                errors.to_numpy(), tick_labels=list(errors), orientation="horizontal", widths=0.6
            )
            plot.set(title=scope, xlabel="test MSE")
            plot.invert_yaxis()


def write_report(
    folder: Path, rows: list[dict[str, Any]], variants: list[str], notes: list[str]
) -> Report:
    runs = pd.DataFrame(rows).drop(columns="format_version")
    runs = runs.reindex(columns=[*runs.columns.difference(_OUTCOMES, sort=False), *_OUTCOMES])
    broken = runs[runs["status"] != "ok"]
    paired = runs[~runs["condition"].isin(broken["condition"])]
    text = [
        "# Study",
        f"{len(runs)} runs; {paired['condition'].nunique()} of {runs['condition'].nunique()} "
        "conditions are compared.",
    ]
    summary = cost = pd.DataFrame()
    if len(paired):
        scopes = {
            str(scope): part.pivot_table("mse", "condition", "variant")[variants]
            for scope, part in [("all", paired), *paired.groupby("data", sort=False)]
        }
        summary = pd.DataFrame(
            {"data": scope, "variant": name, **_statistics(errors[name], errors[variants[0]])}
            for scope, errors in scopes.items()
            for name in variants
        )
        means = paired.groupby("variant", sort=False)[_COSTS].mean().reset_index()
        cost = means.assign(**{"peak MB": means.pop("peak_bytes").astype(float) / 1e6})
        _plot(folder / "boxplots.png", scopes)
        text += [
            "## Test MSE",
            f"Seeds are averaged within a condition. Both tests are one-tailed: a small p says "
            f"that {markdown_text(variants[0])} has the lower error. Wilcoxon's uses the pairing.",
            _markdown(summary, ".4f"),
            "![box plots](boxplots.png)",
            "## Mean cost of a run, on one thread",
            _markdown(cost, ".1f"),
        ]
    if len(broken):
        text += [
            "## Runs that diverged or failed",
            "Their conditions are left out for every variant, so that the rest stay paired.",
            _markdown(broken[["condition", "variant", "seed", "status", "error"]], ""),
        ]
    if notes:
        text += ["## Notes on the data", "\n".join(f"- {markdown_text(x)}" for x in notes)]
    for name, table in (("runs", runs), ("summary", summary), ("cost", cost)):
        path = folder / f"{name}.csv"
        with replacing(path) as new, new.open("w", encoding="utf-8", newline="") as file:
            write_csv(table, file)
    markdown = "\n\n".join(text) + "\n"
    write_text(folder / "report.md", markdown)
    return Report(runs, summary, cost, markdown)

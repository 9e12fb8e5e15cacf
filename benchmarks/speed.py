"""Measure every speed target, and write the table and the plot of benchmarks/README.md."""

import argparse
import json
import subprocess
import sys

import function_cases
import jax
import matplotlib.pyplot as plt
import rank_cases
import speed_cases
from measure import BUILD, HERE, Row, hardware, peak_memory, publish, table

CASES = speed_cases.CASES | rank_cases.CASES | function_cases.CASES
RESULTS = BUILD / "speed.json"


def show(value, template):
    return "" if value is None else template.format(value)


def line(row, resident):
    met = (
        ""
        if row.target is None
        else f"{row.target:.3g}{'' if row.ratio <= row.target else ', **missed**'}"
    )
    return [
        row.case,
        show(row.compile, "{:.1f}"),
        show(row.run, "{:.3g}"),
        show(row.memory and row.memory / 1e9, "{:.2f}"),
        f"{resident / 1e9:.1f}",
        row.against,
        f"{row.ratio:.3g}",
        met,
    ]


def draw(rows):
    figure, ax = plt.subplots(figsize=(9, 0.28 * len(rows) + 1), layout="constrained")
    shares = [row.ratio / row.target for row in rows]
    ax.barh(range(len(rows)), shares, color=["C0" if share <= 1 else "C3" for share in shares])
    ax.set_yticks(range(len(rows)), [row.case.replace("`", "") for row in rows])
    ax.axvline(1, color="k")
    ax.invert_yaxis()
    ax.set_xlabel("measured ratio over its target (shorter is better)")
    figure.savefig(HERE / "targets.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"measure only these again: {', '.join(CASES)}")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.child:
        print(json.dumps({"rows": list(CASES[arguments.cases[0]]()), "resident": peak_memory()}))
        return

    header = [
        "case",
        "compile (s)",
        "run (s)",
        "arrays (GB)",
        "process (GB)",
        "against",
        "ratio",
        "target",
    ]
    results = json.loads(RESULTS.read_text()) if arguments.cases and RESULTS.exists() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    for name in arguments.cases or CASES:
        printed = subprocess.check_output([sys.executable, __file__, "--child", name], text=True)
        result = results[name] = json.loads(printed.splitlines()[-1])
        RESULTS.write_text(json.dumps(results))
        for row in result["rows"]:
            print(" | ".join(line(Row(*row), result["resident"])), flush=True)
    if results.keys() >= CASES.keys():
        rows = [
            (Row(*row), results[name]["resident"])
            for name in CASES
            for row in results[name]["rows"]
        ]
        text = f"Measured on {hardware()}.\n\n{table(header, [line(*row) for row in rows])}"
        publish(HERE / "README.md", {"speed": text})
        draw([row for row, _ in rows if row.target])


if __name__ == "__main__":
    main()

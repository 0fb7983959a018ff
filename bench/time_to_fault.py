#!/usr/bin/env python3
"""Runs short campaigns from empty folders, and prints the median time to each fault as a Markdown table.

The modes take turns on each seed, so that a noisy machine slows them alike.
"""
import argparse
import json
import math
import statistics
import subprocess
import tempfile
from pathlib import Path

# The seconds until each goal was first met, for one campaign.
Times = dict[str, float]
MODES: dict[str, list[str]] = {"own": [], "csmith": ["--generator", "csmith"]}
COMPILERS = ["gcc-12 -O3", "clang-14 -O2", "clang-22 -O2"]


def campaign(cmmfuzz: str, flags: list[str]) -> Times:
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "campaign"
        run = subprocess.run([cmmfuzz, "fuzz", "--out", folder, "--reduce-share", "0", *flags], capture_output=True)
        if run.returncode == 2:
            raise SystemExit(run.stderr.decode())
        report = subprocess.run([cmmfuzz, "report", folder, "--format", "json"], capture_output=True).stdout
    failures = [it for it in json.loads(report)["findings"] if it["verdict"] == "fail"]
    times: Times = {}
    kinds: set[str] = set()
    for failure in sorted(failures, key=lambda it: float(it["seconds_to_first_hit"])):
        kind, shape = failure["kind"], failure["descriptions"][0].split("shape=")[1]
        kinds.add(kind)
        goals = [f"`{kind}`: {shape}"]
        goals += ["**an invented store**"] if kind == "invented-store" else []
        goals += ["**two kinds of failure**"] if len(kinds) == 2 else []
        for goal in goals:
            times.setdefault(goal, failure["seconds_to_first_hit"])
    return times


def cell(campaigns: list[Times], goal: str) -> str:
    """The median, and how many campaigns met the goal if not all did."""
    median = statistics.median(times.get(goal, math.inf) for times in campaigns)
    met = sum(goal in times for times in campaigns)
    return (f"{median:.1f}" if median < math.inf else "-") + (f" ({met})" if 0 < met < len(campaigns) else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cmmfuzz")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=45)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--cc", nargs="+", default=COMPILERS)
    args = parser.parse_args()

    print(f"| compiler | fault | {' | '.join(args.modes)} |\n|---|---|{'--:|' * len(args.modes)}")
    for cc in args.cc:
        results: dict[str, list[Times]] = {mode: [] for mode in args.modes}
        for seed in range(1, args.seeds + 1):
            for mode, campaigns in results.items():
                flags = ["--cc", cc, "--seed", str(seed), "--time", f"{args.seconds}s", *MODES[mode]]
                campaigns.append(campaign(args.cmmfuzz, flags))
        for goal in sorted({goal for campaigns in results.values() for times in campaigns for goal in times}):
            cells = " | ".join(cell(campaigns, goal) for campaigns in results.values())
            print(f"| `{cc}` | {goal} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

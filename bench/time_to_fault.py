#!/usr/bin/env python3
"""Runs short campaigns from empty folders, and prints the median time to each fault as a Markdown table.

A campaign stops at its time limit, or as soon as it has what its row asks for.
"""
import argparse
import json
import math
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

Hits = list[tuple[float, str]]
MODES: dict[str, list[str]] = {"guided": [], "blind": ["--blind"], "csmith": ["--generator", "csmith"]}


def first(kind: str) -> Callable[[Hits], float]:
    return lambda hits: min((seconds for seconds, found in hits if found == kind), default=math.inf)


def second_kind(hits: Hits) -> float:
    times = sorted(first(kind)(hits) for kind in {kind for _, kind in hits})
    return times[1] if len(times) > 1 else math.inf


GOALS = [
    ("gcc-12 -O3", "an invented store", first("invented-store")),
    ("clang-14 -O2", "two kinds of failure", second_kind),
    ("clang-22 -O2", "two kinds of failure", second_kind),
]


def failures(cmmfuzz: str, folder: Path) -> Hits:
    report = subprocess.run([cmmfuzz, "report", folder, "--format", "json"], capture_output=True, text=True).stdout
    findings = json.loads(report)["findings"] if report else []
    return [(it["seconds_to_first_hit"], it["kind"]) for it in findings if it["verdict"] == "fail"]


def campaign(cmmfuzz: str, flags: list[str], goal: Callable[[Hits], float]) -> float:
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "campaign"
        command = [cmmfuzz, "fuzz", "--out", str(folder), "--reduce-share", "0", *flags]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as running:
            while running.poll() is None and goal(failures(cmmfuzz, folder)) == math.inf:
                time.sleep(1)
            running.terminate()
        return goal(failures(cmmfuzz, folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cmmfuzz")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=45)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    args = parser.parse_args()

    def shown(seconds: float) -> str:
        return f"{seconds:.1f}" if seconds < math.inf else f">{args.seconds}"

    print("| compiler | goal | programs | median, s | each seed, s |\n|---|---|---|--:|---|")
    for cc, name, goal in GOALS:
        times: dict[str, list[float]] = {mode: [] for mode in args.modes}
        for seed in range(1, args.seeds + 1):
            for mode in args.modes:
                flags = ["--cc", cc, "--seed", str(seed), "--time", f"{args.seconds}s", *MODES[mode]]
                times[mode].append(campaign(args.cmmfuzz, flags, goal))
        for mode, each in times.items():
            median, listed = shown(statistics.median(each)), ", ".join(map(shown, each))
            print(f"| `{cc}` | {name} | {mode} | {median} | {listed} |", flush=True)


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Runs campaigns of several builds or modes side by side, and prints distinct causes against CPU time as Markdown.

Each contender is NAME=COMMAND, such as 'new=target/release/cmmfuzz fuzz --vary-flags'. They take turns on each seed
with one job, so that a second of running is a second of CPU time. JUDGE finds the causes for a release that has none.
"""
import argparse
import json
import os
import shlex
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

COST_LINE = "optimised compile "


@dataclass
class Result:
    # The seconds until each cause of a failure was first seen.
    causes: dict[str, float]
    functions: int
    # Of the CPU time; 0 if the contender does not log it.
    compile_share: float


def report(cmmfuzz: str, folder: Path) -> Any:
    return json.loads(subprocess.run([cmmfuzz, "report", folder, "--format", "json"], capture_output=True).stdout)


def campaign(command: list[str], flags: list[str], judge: str) -> Result:
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "campaign"
        arguments = [*command[1:], *flags, "--out", str(folder), "--jobs", "1", "--reduce-share", "0"]
        environment = {**os.environ, "CMMFUZZ_LOG": "costs=trace"}
        run = subprocess.run([command[0], *arguments], capture_output=True, text=True, env=environment)
        if run.returncode == 2:
            raise SystemExit(run.stderr)
        own = report(command[0], folder)
        if any("cause" not in finding for finding in own["findings"]):
            # A resume gives old findings their causes, and with no functions to make does nothing else.
            subprocess.run([judge, *arguments, "--functions", "0"], capture_output=True)
        failures = [it for it in report(judge, folder)["findings"] if it["verdict"] == "fail"]
    causes: dict[str, float] = {}
    for failure in sorted(failures, key=lambda it: float(it["seconds_to_first_hit"])):
        name = (failure["known_bug"] or {}).get("name") or f"new: {failure['summary']} ({failure['id']})"
        causes.setdefault(name, failure["seconds_to_first_hit"])
    compiling = sum(float(line.split(COST_LINE)[1]) for line in run.stderr.splitlines() if COST_LINE in line)
    return Result(causes, own["functions"], compiling / own["cpu_seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("judge", help="the cmmfuzz whose triage names the causes")
    parser.add_argument("contenders", nargs="+")
    parser.add_argument("--cc", nargs="+", default=["gcc-12", "clang-22"], help="for any target")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=1800)
    args = parser.parse_args()

    contenders = dict(contender.split("=", 1) for contender in args.contenders)
    results: dict[str, list[Result]] = {name: [] for name in contenders}
    for seed in range(1, args.seeds + 1):
        flags = [word for cc in args.cc for word in ("--cc", cc)] + ["--seed", str(seed), "--time", f"{args.seconds}s"]
        for name, command in contenders.items():
            results[name].append(campaign(shlex.split(command), flags, args.judge))

    marks = [args.seconds // part for part in (16, 4, 1)]
    print(f"| | {' | '.join(f'causes by {mark} s' for mark in marks)} | functions | optimised compile |")
    print(f"|---|{'--:|' * (len(marks) + 2)}")
    for name, runs in results.items():
        counts = [statistics.median(sum(at <= mark for at in run.causes.values()) for run in runs) for mark in marks]
        share = statistics.median(run.compile_share for run in runs)
        cells = [*(f"{count:g}" for count in counts), f"{statistics.median(run.functions for run in runs):,.0f}"]
        print(f"| {name} | {' | '.join(cells)} | {f'{share:.0%}' if share else '-'} |")
    print(f"\n| cause | {' | '.join(results)} |\n|---|{'--:|' * len(results)}")
    for cause in sorted({cause for runs in results.values() for run in runs for cause in run.causes}):
        seeds = (sum(cause in run.causes for run in runs) for runs in results.values())
        print(f"| {cause} | {' | '.join(f'{count} of {args.seeds}' for count in seeds)} |")


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Measures `cmmfuzz reduce`. docs/reducing.md has the figures and the method.

usage: bench/reduce.py CMMFUZZ WORK [gather] [reduce] [cvise]

Each step keeps its results in WORK and leaves finished work alone, so the steps may be run one at a time. With none
named, the first two run. `reduce` takes every campaign folder named WORK/campaign-*.
CVISE_SECONDS bounds each run of C-Vise (default: an hour).
"""

import json
import os
import re
import resource
import shlex
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Row = dict[str, Any]

# A campaign keeps two samples of each finding, so several short ones give more than one long one.
CAMPAIGNS = ["gcc-12 -O2", "gcc-12 -O3", "clang-14 -O2", "clang-22 -O2"]
FUNCTIONS = 600
# The proof of these is no second thread: the lists of accesses, the crash, or a load that x86-64 orders by itself.
UNOBSERVABLE = ("none: volatile accesses", "none: the compiler's crash", "none: the load that is dropped")
COMPARED = 5


def cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(*command: str | Path) -> tuple[str, float, float]:
    """The command's standard output and error, wall seconds, and CPU seconds with those of its children."""
    wall_before, cpu_before = time.monotonic(), cpu()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    return done.stdout + done.stderr, time.monotonic() - wall_before, cpu() - cpu_before


def tokens(path: Path) -> int:
    code = re.sub(r"//.*|^#.*", "", path.read_text(), flags=re.M)
    return len(re.findall(r"\w+|<<=|>>=|\+\+|--|->|&&|\|\||<<|>>|[-+*/%&|^<>=!]=|\S", code))


def failures(work: Path) -> Iterator[tuple[Path, Row]]:
    for path in sorted(work.glob("campaign-*/findings/*/sample-*/sample.json")):
        sample = json.loads(path.read_text())["sample"]
        if sample["finding"]["verdict"] == "fail":
            yield path.parent, sample


def cached(path: Path, measure: Callable[[], Row]) -> Row:
    if not path.exists():
        path.write_text(json.dumps(measure()))
    return dict(json.loads(path.read_text()))


def gather(tool: str, work: Path) -> None:
    for seed, command in enumerate(CAMPAIGNS, 1):
        flags = f"--seed {seed} --functions {FUNCTIONS} --reduce-share 0"
        timed(tool, "fuzz", "--cc", command, "--out", work / f"campaign-{seed}", *shlex.split(flags))
    print(len(list(failures(work))), "failures")


def reduce_one(tool: str, source: Path, out: Path, *flags: str) -> Row:
    output, wall, seconds = timed(tool, "reduce", source, "--out", out, *flags)

    def found(pattern: str) -> str:
        match = re.search(pattern, output, re.M)
        return match[1] if match else sys.exit(f"{source}: {output}")

    return {
        "lines": int(found(r"program: (\d+) line")),
        "actions": int(found(r"program: .*, (\d+) action")),
        "tokens": tokens(out / "reduced.c"),
        "wall": wall,
        "cpu": seconds,
        "shrinking": float(found(r"\[ *([\d.]+) s\] looking for a witness")),
        "is_finished": "  note:" not in output,
        "culprit": found("^  culprit: (.*)"),
        "witness": found("^  witness: (.*)"),
        "witness lines": sum(len(path.read_text().splitlines()) for path in out.glob("witness*.c")),
    }


def reduce(tool: str, work: Path) -> None:
    rows = []
    for folder, sample in failures(work):
        out = work / "reduced" / f"{folder.parents[2].name}-{folder.name}"
        out.mkdir(parents=True, exist_ok=True)
        row = cached(out / "figures.json", lambda: reduce_one(tool, folder, out, "--time=1m"))
        row |= {"kind": sample["finding"]["kind"], "lines before": len(sample["source"].splitlines())}
        print(out.name, sample["compiler"]["command"], "{kind}, {wall:.1f} s, {witness:.70}".format(**row), flush=True)
        rows.append(row)
    observable = [row for row in rows if not row["witness"].startswith(UNOBSERVABLE)]
    confirmed = [row for row in observable if row["witness"] == "confirmed"]
    if not confirmed:
        sys.exit(f"none of {len(rows)} findings has a confirmed witness")
    for figure in ("lines before", "lines", "actions", "wall", "cpu", "witness lines"):
        values = [row[figure] for row in (confirmed if figure == "witness lines" else rows)]
        print(f"{figure}: median {statistics.median(values):.1f}, most {max(values):.1f}")
    for kind in sorted({row["kind"] for row in rows}):
        counts = (sum(row["kind"] == kind for row in some) for some in (confirmed, observable, rows))
        print("{}: {} confirmed, of {} observable, of {}".format(kind, *counts))
    print(f"confirmed: {len(confirmed)} of {len(observable)} observable ({len(confirmed) / len(observable):.0%})")
    print(f"median seconds for those observable: {statistics.median(row['wall'] for row in observable):.1f}")


def cvise(tool: str, work: Path) -> None:
    """The smallest findings, each by its tree and then, as a plain file, by C-Vise."""
    limit = os.environ.get("CVISE_SECONDS", "3600")
    by_text = {sample["source"]: (folder, sample) for folder, sample in failures(work)}
    for folder, sample in sorted(by_text.values(), key=lambda it: tokens(it[0] / "source.c"))[:COMPARED]:
        out = work / "compared" / folder.name
        out.mkdir(parents=True, exist_ok=True)
        plain = out / "plain.c"
        plain.write_text(sample["source"])
        flags = ["--cc", sample["compiler"]["command"], "--kind", sample["finding"]["kind"], "--time", limit]
        ours = cached(out / "tree.json", lambda: reduce_one(tool, folder, out / "tree"))
        theirs = cached(out / "cvise.json", lambda: reduce_one(tool, plain, out / "cvise", *flags))
        print(sample["finding"]["kind"], tokens(plain), "tokens")
        for name, row in (("tree", ours), ("C-Vise", theirs)):
            figures = "{tokens} tokens, {shrinking:.1f} s shrinking, {wall:.1f} s and {cpu:.1f} CPU s in all"
            print(f"  {name}: {figures.format(**row)}{'' if row['is_finished'] else ', cut short'}", flush=True)


if __name__ == "__main__":
    steps = {"gather": gather, "reduce": reduce, "cvise": cvise}
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(steps):
        sys.exit(__doc__)
    for step in sys.argv[3:] or ("gather", "reduce"):
        steps[step](sys.argv[1], Path(sys.argv[2]))

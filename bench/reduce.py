#!/usr/bin/env python3
"""Measures `cmmfuzz reduce`. docs/reducing.md has the figures and the method.

usage: bench/reduce.py CMMFUZZ WORK [gather] [reduce] [cvise]

Each step keeps its results in WORK and leaves finished work alone, so the steps may be run one at a time.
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
CAMPAIGNS = [("gcc-12 -O2 -fallow-store-data-races", seed, 80) for seed in (1, 2, 3)] + [
    ("gcc-12 -O3", 4, 400),
    ("clang-14 -O2", 5, 400),
    ("clang-19 -O2", 6, 400),
    ("clang-22 -O2", 7, 400),
]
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


def is_defined(path: Path, entry: str, folder: Path) -> bool:
    """A second opinion that does not rest on cmmfuzz: one call under ASan and UBSan."""
    driver, program = folder / "driver.c", folder / "driver"
    driver.write_text(path.read_text() + f"\nint main(void) {{ {entry}(); }}\n")
    flags = ["-w", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-pthread"]
    subprocess.run(["gcc", *flags, str(driver), "-latomic", "-o", str(program)], check=True)
    return subprocess.run([program], env={"ASAN_OPTIONS": "detect_leaks=0"}, check=False).returncode == 0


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
    for command, seed, functions in CAMPAIGNS:
        flags = f"--seed {seed} --functions {functions} --blind --reduce-share 0"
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
    }


def reduce(tool: str, work: Path) -> None:
    rows = []
    for folder, sample in failures(work):
        out = work / "reduced" / f"{folder.parents[2].name}-{folder.name}"
        out.mkdir(parents=True, exist_ok=True)
        entry = sample["finding"]["entry"]

        def measure() -> Row:
            figures = reduce_one(tool, folder, out, "--time=1m")
            return figures | {"is_defined": is_defined(out / "reduced.c", entry, out)}

        row = cached(out / "figures.json", measure) | {"kind": sample["finding"]["kind"]}
        row["lines before"] = len(sample["source"].splitlines())
        print(out.name, sample["compiler"]["command"], row, flush=True)
        rows.append(row)
    for figure in ("lines before", "lines", "actions", "wall", "cpu"):
        values = [row[figure] for row in rows]
        print(f"{figure}: median {statistics.median(values):.1f}, most {max(values):.1f}")
    print("undefined:", sum(not row["is_defined"] for row in rows), "of", len(rows))
    for kind in sorted({row["kind"] for row in rows}):
        witnesses = [row["witness"] for row in rows if row["kind"] == kind]
        print(f"{kind}: {witnesses.count('confirmed')} of {len(witnesses)} witnesses confirmed")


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
    for step in sys.argv[3:] or steps:
        steps[step](sys.argv[1], Path(sys.argv[2]))

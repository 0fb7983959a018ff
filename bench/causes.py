#!/usr/bin/env python3
"""Holds a campaign's findings to the reductions of a random sample of its hits.

usage: CMMFUZZ_LOG=hits=trace cmmfuzz fuzz ... --out DIR 2>>LOG
       bench/causes.py CMMFUZZ DIR LOG WORK [HITS]

HITS is 100 by default. Each is reduced alone, in WORK, which may be used again to carry on. The first sample of each
failing finding is reduced too. The exit status is 1 if the reductions of one finding name two causes.
"""

import json
import random
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any


def reduce(cmmfuzz: str, sample: Path, out: Path) -> tuple[str, str] | None:
    """The known bug, or else the culprit; and the culprit. None if the fault does not show alone."""
    summary = out.with_suffix(".txt")
    if not summary.exists():
        done = subprocess.run([cmmfuzz, "reduce", sample, "--out", out], capture_output=True, text=True, check=False)
        summary.write_text(done.stdout)
    rows = dict(re.findall(r"^  (\w+): +(.*)", summary.read_text(), flags=re.M))
    return (rows.get("known", rows["culprit"]), rows["culprit"]) if "culprit" in rows else None


def store(sample: dict[str, Any], folder: Path) -> Path:
    """Writes a hit as a campaign stores a sample, so that it is reduced on its tree."""
    folder.mkdir(parents=True, exist_ok=True)
    stored = {"format": 1, "found": 0, "found_after": {"secs": 0, "nanos": 0}, "sample": sample}
    (folder / "sample.json").write_text(json.dumps(stored))
    (folder / ("source.cpp" if sample["language"] == "c++" else "source.c")).write_text(sample["source"])
    return folder


def main() -> int:
    if len(sys.argv) not in (5, 6):
        sys.exit(__doc__)
    cmmfuzz, (campaign, log, work) = sys.argv[1], map(Path, sys.argv[2:5])
    report = json.loads(subprocess.check_output([cmmfuzz, "report", campaign, "--format", "json"]))
    hits = re.findall(r"^\[TRACE hits\] (\w+) (.*)", log.read_text(), flags=re.M)
    if not hits:
        sys.exit(f"{log} has no hits; run the campaign with CMMFUZZ_LOG=hits=trace")
    size = min(len(hits), int(sys.argv[5]) if len(sys.argv) == 6 else 100)
    chosen = random.Random(1).sample(range(len(hits)), size)
    work.mkdir(parents=True, exist_ok=True)

    failing, causes, mixed = 0, set(), 0
    for finding in report["findings"]:
        results = []
        for at in (at for at in chosen if hits[at][0] in finding["members"]):
            results.append(reduce(cmmfuzz, store(json.loads(hits[at][1]), work / f"hit-{at}"), work / f"reduced-{at}"))
        if finding["verdict"] == "fail":
            results.append(reduce(cmmfuzz, campaign / finding["source"], work / finding["id"]))
            failing += 1
            causes.add((finding["family"], results[-1][0] if results[-1] else finding["id"]))
        is_mixed = len({result[0] for result in results if result}) > 1
        mixed += is_mixed
        name = (finding["known_bug"] or {"name": "uncatalogued"})["name"]
        print(finding["id"], finding["verdict"], name, "MIXED" if is_mixed else "")
        for result, count in Counter(results).most_common():
            print(f"  {count:4}", f"{result[0]}, by {result[1]}" if result else "does not show alone", flush=True)
    print(f"{failing} failing findings have {len(causes)} causes; {mixed} mixed in {size} of {len(hits)} hits")
    print(f"triage took {100 * report['triage_cpu_seconds'] / report['cpu_seconds']:.1f} % of the CPU time")
    return int(mixed > 0)


if __name__ == "__main__":
    sys.exit(main())

#!/usr/bin/env bash
# Runs a campaign, and prints once a minute what must stay flat: the memory and open files of its supervisor and
# workers, and its counters, from which throughput follows.
#
#   bench/soak.sh CMMFUZZ DIR [FUZZ_FLAG]...
set -euo pipefail
cmmfuzz=$1 dir=$2
shift 2
"$cmmfuzz" fuzz --out "$dir" "$@" > "$dir.log" 2>&1 &
supervisor=$!
trap 'kill "$supervisor" 2> /dev/null || true' EXIT

echo 'minute resident_kB open_files functions cpu_seconds'
for ((minute = 1; ; minute++)); do
    sleep 60
    kill -0 "$supervisor" 2> /dev/null || break
    resident=0 files=0
    for pid in "$supervisor" $(pgrep --parent "$supervisor" --full ' worker '); do
        resident=$((resident + $(ps -o rss= -p "$pid")))
        files=$((files + $(find "/proc/$pid/fd" -mindepth 1 2> /dev/null | wc -l)))
    done
    report=$("$cmmfuzz" report "$dir" --format json || true)
    counter() { sed -nE "s/^  \"$1\": ([0-9]+).*/\1/p" <<< "$report"; }
    echo "$minute $resident $files $(counter functions) $(counter cpu_seconds)"
done

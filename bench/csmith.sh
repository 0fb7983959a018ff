#!/usr/bin/env bash
# Checks Csmith's own default programs, with their globals exported, taking turns among the compilers and levels.
# Prints a line for each program that does not pass, and a count of verdicts.
#
#   bench/csmith.sh CMMFUZZ [FIRST_SEED] [COUNT]
set -euo pipefail
cmmfuzz=$(realpath "$1") first=${2:-1} count=${3:-200}
compilers=(gcc-11 gcc-12 clang-13 clang-14 clang-16 clang-19 clang-22)
levels=(-O1 -O2 -O3 -Os '-O3 -march=native')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

for ((seed = first; seed < first + count; seed++)); do
    cc="${compilers[seed % ${#compilers[@]}]} ${levels[seed % ${#levels[@]}]}"
    csmith --seed "$seed" --no-checksum | sed -E '/func_/! s/^static //' > program.c
    "$cmmfuzz" check program.c --cc "$cc -I/usr/include/csmith" --max-actions 1000000 > result.txt || true
    verdict=$(tail -n 1 result.txt | cut -d: -f1)
    echo "$verdict" >> verdicts.txt
    if [ "$verdict" != pass ]; then
        echo "seed $seed, $cc: $(grep -E '^(fail|warn|inconclusive)|= cause' result.txt | head -n -1 | tr '\n' ' ')"
    fi
done
sort verdicts.txt | uniq -c

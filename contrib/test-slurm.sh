#!/bin/bash
# Tests slurm-campaign.sh on a real Slurm: two array tasks run, one is requeued midway, and the merged report must
# have all of both. Needs root, gcc, jq, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
#
#   contrib/test-slurm.sh target/release/cmmfuzz
#
# The cluster has one node, its own key and its own namespaces, so it reaches no network and no process outlives it.
set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 1
}

if [ "${1:-}" != --inside ]; then
    [ -x "${1:-}" ] || fail "usage: test-slurm.sh PATH-OF-CMMFUZZ"
    for tool in gcc jq ip unshare munged slurmctld slurmd sbatch; do
        command -v "$tool" >/dev/null || fail "$tool is not installed"
    done
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    unshare --net --uts --pid --mount-proc --kill-child "$(realpath "$0")" --inside "$(realpath "$1")" "$work"
    exit
fi

export CMMFUZZ=$2 SLURM_CONF=$3/slurm.conf TMPDIR=$3/tmp
work=$3
functions=400
cd "$work"
mkdir state spool tmp
hostname localhost
ip link set lo up
# Slurm resolves names only if some address is not the loopback's own.
ip address add 192.0.2.1/32 dev lo

cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
END

await() {
    for _ in $(seq 300); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 1
    done
    tail ./*.log ./*.out >&2 || true
    fail "waited in vain for: $*"
}
report() { "$CMMFUZZ" report "$1" --format json | jq -e "$2"; }
queue_is_empty() { jobs=$(squeue --noheader) && [ -z "$jobs" ]; }

(umask 077 && head -c 128 /dev/urandom >munge.key)
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" 2>munge.log &
await test -S munge.socket
slurmctld -D 2>slurmctld.log &
slurmd -D 2>slurmd.log &
await sinfo

job=$(sbatch --parsable --array=0-1 --cpus-per-task=1 --output=task-%a.out "$(dirname "$0")/slurm-campaign.sh" \
    "$work/out" --cc 'gcc -O2 -fallow-store-data-races' --seed 1 --batch 20 --functions $functions)
await report out/shard-1 '.functions > 0'
scontrol requeue "${job}_1"
await queue_is_empty

resumed=$(sed -n 's/^resuming after \([0-9]*\) .*/\1/p' task-1.out)
[ "${resumed:-$functions}" -lt $functions ] || fail "task 1 did not resume midway: $(cat task-1.out)"
"$CMMFUZZ" merge out/shard-* --out all
report all ".functions + .skipped == 2 * $functions" >/dev/null || fail "the merged count is wrong"
ids='[.findings[].members[]]'
for shard in 0 1; do
    found=$(report "out/shard-$shard" "$ids")
    report all "($found | length > 0) and $found - $ids == []" >/dev/null || fail "shard $shard's findings are missing"
done
before=$(report all .)
"$CMMFUZZ" merge out/shard-* --out all >/dev/null
[ "$before" = "$(report all .)" ] || fail "merging again changed the report"
echo "passed: task 1 resumed after $resumed of $functions functions, and the merged report has all of both shards"

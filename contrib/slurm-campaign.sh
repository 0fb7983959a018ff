#!/bin/sh
#SBATCH --job-name=cmmfuzz
#SBATCH --requeue
#SBATCH --open-mode=append
#
# One shard of a campaign for each task of a Slurm job array. A task that is pre-empted or requeued resumes its shard.
#
#   sbatch --array=0-15 --cpus-per-task=8 slurm-campaign.sh DIR --cc 'gcc -O3' --seed 1 --functions 1000000
#   cmmfuzz merge DIR/shard-* --out DIR/all
#
# DIR must be on a file system that all nodes share. CMMFUZZ names the program if it is not on PATH.
set -eu

if [ $# -eq 0 ] || [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then
    echo "usage: sbatch --array=0-N slurm-campaign.sh DIR [flags of cmmfuzz fuzz]" >&2
    exit 2
fi
dir=$1
shift
case " $* " in
    *" --jobs"*) ;;
    *) set -- --jobs "${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_ON_NODE:-1}}" "$@" ;;
esac

# Slurm signals every process of the job. The shell stays until cmmfuzz has saved its counts.
trap : TERM
status=0
"${CMMFUZZ:-cmmfuzz}" fuzz --out "$dir/shard-$SLURM_ARRAY_TASK_ID" "$@" || status=$?
# Status 1 means that a bug was found, which is no failure of the job.
[ "$status" -le 1 ] || exit "$status"

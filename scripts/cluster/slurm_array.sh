#!/usr/bin/env bash
# A bootstrap as three Slurm jobs: the fit, an array of shards, and their merge.
#
#     scripts/cluster/slurm_array.sh STUDY MODEL FOLDER [REPLICATES [SHARDS [SEED]]]
#
# Run it on the login node, with fem-diffusion on the PATH. The result is FOLDER/bootstrap.h5, and its table is in
# FOLDER/bootstrap.txt. If jobs fail or run out of time, see FOLDER/*.log and run the same line again: finished
# work is kept.
# Give your site's settings in Slurm's own variables, such as SBATCH_ACCOUNT, SBATCH_PARTITION and SBATCH_TIMELIMIT.
#
#SBATCH --job-name=fem-diffusion
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=2G
set -euo pipefail

stage=submit
if [[ ${1:-} == --stage=* ]]; then
    stage=${1#--stage=}
    shift
fi
if (($# < 3)); then
    echo "Usage: $0 STUDY MODEL FOLDER [REPLICATES [SHARDS [SEED]]]" >&2
    exit 2
fi
study=$1 model=$2 folder=$3 replicates=${4:-1000} shards=${5:-20} seed=${6:-1}
if [[ ! $shards =~ ^[1-9][0-9]*$ ]]; then
    echo "SHARDS is '$shards'. Give a whole number of at least 1." >&2
    exit 2
fi
export FEM_DIFFUSION_THREADS=${SLURM_CPUS_PER_TASK:-1}

bootstrap() {
    fem-diffusion bootstrap "$@" --seed "$seed"
}

case $stage in
submit)
    mkdir -p -- "$folder"
    logs=${folder//%/%%} # Slurm reads a % in a log's name as a field
    fit=$(sbatch --parsable --output="$logs/fit.log" "$0" --stage=fit "$@")
    array=$(sbatch --parsable --dependency="afterok:${fit%%;*}" --kill-on-invalid-dep=yes --array="1-$shards" \
        --output="$logs/shard-%a.log" "$0" --stage=shard "$@")
    merge=$(sbatch --parsable --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
        --output="$logs/merge.log" "$0" --stage=merge "$@")
    echo "Submitted the fit (job ${fit%%;*}), $shards shards (${array%%;*}) and their merge (${merge%%;*})."
    echo "The result will be in $folder/bootstrap.txt. A job that fails cancels the later ones; see $folder/*.log."
    ;;
fit)
    # This stores the fit for every shard to start from. Run again, it refuses a folder made from other data.
    bootstrap "$study" --model "$model" --replicates 1 --out "$folder/bootstrap.h5"
    ;;
shard)
    bootstrap "$folder/bootstrap.h5" --replicates "$replicates" \
        --shard "$SLURM_ARRAY_TASK_ID/$shards" --out "$folder/shard-$SLURM_ARRAY_TASK_ID.h5"
    ;;
merge)
    fem-diffusion merge "$folder"/shard-*.h5 --out "$folder/bootstrap.h5" >"$folder/bootstrap.txt"
    ;;
esac

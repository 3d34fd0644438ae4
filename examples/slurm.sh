#!/usr/bin/env bash
# A reconstruction as a Slurm job that requeues itself until it is done. See docs/cluster.md.
#
# Once, on a login node, with the modules below loaded:   ./run_mpi.sh setup
# From the checkout:   sbatch [--nodes=4-8 --mincpus=64 --time=12:00:00] examples/slurm.sh CASE.toml DATA... OUT
# Give one DATA for each view.
#
#SBATCH --job-name=rtepetsc
#SBATCH --nodes=2-3
#SBATCH --mincpus=32
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

if (($# < 3)); then
  echo "usage: sbatch examples/slurm.sh CASE.toml DATA... OUT" >&2
  exit 2
fi
data=()
for file in "${@:2:$#-2}"; do
  data+=(--data "$file")
done

if command -v module >/dev/null; then
  module load python petsc4py mpi4py
fi

# Slurm's signal, ten minutes before the time limit, stops the solve with a checkpoint and status 3.
# --resume goes on from the last checkpoint, and starts anew where there is none.
# The ranks are counted here, since a job submitted with a number of tasks cannot restart on fewer nodes.
# srun's --wait ends the other ranks a minute after one has died.
srun --ntasks-per-node="$SLURM_CPUS_ON_NODE" --wait=60 .venv/bin/rtepetsc reconstruct "$1" \
  "${data[@]}" --out "${!#}" --resume
status=$?

# Slurm requeues a job that loses a node, but srun may fail before Slurm notices. So a failure asks every node.
if ((status == 3)) || { ((status != 0)) && ! srun --overlap true; }; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

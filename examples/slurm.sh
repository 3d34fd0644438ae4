#!/usr/bin/env bash
# A reconstruction as a Slurm job. This script has not been run on a cluster: adapt the modules and the sizes.
#
# Once, on a login node, with the modules below loaded:   ./run_mpi.sh setup
# To size the job:   .venv/bin/rtepetsc reconstruct CASE.toml --data DATA --dry-run
# From the checkout: sbatch examples/slurm.sh CASE.toml DATA OUT
#
#SBATCH --job-name=rtepetsc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

module load python petsc4py mpi4py

# --wall-time stops the solve with a checkpoint ten minutes before Slurm would kill it.
# --resume goes on from that checkpoint, and starts anew where there is none.
# srun's --wait ends the other ranks a minute after one has died.
srun --wait=60 .venv/bin/rtepetsc reconstruct "${1:?the case file}" --data "${2:?the data file}" \
  --out "${3:?the output folder}" --wall-time 1:50:00 --resume
status=$?

if [ "$status" -eq 3 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

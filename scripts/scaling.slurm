#!/usr/bin/env bash
# A strong and a weak scaling study. From the checkout, after scripts/setup:
#     sbatch --account=... --partition=... scripts/scaling.slurm
#SBATCH --job-name=distbcg-scaling
#SBATCH --ntasks=256
#SBATCH --exclusive
#SBATCH --time=02:00:00
set -euo pipefail

ranks=1
for ((count = 2; count <= SLURM_NTASKS; count *= 2)); do ranks+=,$count; done

# Without --nodes, srun spreads a small job over all nodes, and each rank gets the memory bandwidth of many.
study() {
    "${PYTHON:-.venv/bin/python}" -m distbcg scaling "$2" --mode "$1" --ranks "$ranks" \
        --block-sizes "${BLOCK_SIZES:-8,16,32}" --repeat "${REPEAT:-3}" \
        --launcher "srun --nodes={nodes} --ntasks={ranks} --cpu-bind=cores" \
        --out "$1-$SLURM_JOB_ID.json" --plot "$1-$SLURM_JOB_ID.png"
}
study strong "${STRONG:-elasticity3d:1024x16x18}"
study weak "${WEAK:-elasticity3d:96x16x18}"

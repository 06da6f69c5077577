#!/usr/bin/env bash
# One scan over 8 GPUs on 2 nodes. jaxmc finds the other processes from SLURM's variables.
# When the job is pre-empted or runs out of time it saves; when it starts again it carries on.
# For a grid of many smaller jobs, use an array and jaxmc run --shard, as in docs/tutorials/cluster.md.
#SBATCH --job-name=ising
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=TERM@120

# JAX gives each task the GPU of its number on the node. So start one task a GPU, and let every task see all the node's
# GPUs: --gpus-per-task would hide them. Process 0 listens on every interface of the first node, at a port that
# follows from the job's number; JAX_COORDINATOR_PORT and JAX_COORDINATOR_BIND_ADDRESS change that.
# Every node must see the checkpoint's folder.
srun jaxmc ising --device gpu --shape 256x256 --temperature 2.2:2.35:16 --chains 4096 \
  --sweeps 1e7 --warmup 1e6 --checkpoint scan.ckpt --checkpoint-every 600 --out scan.csv

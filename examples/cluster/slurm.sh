#!/bin/bash
# A campaign on a Ray cluster that lives as long as this job:
#
#     sbatch examples/cluster/slurm.sh experiment=paper
#
# Submit it from the folder for the results, with msgamp's virtual environment active and visible on
# every node. A requeued job resumes the campaign.
#
#SBATCH --job-name=msgamp
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
address="${nodes[0]}:$port"

# Slurm ends these steps with the job. `ray stop` would end other jobs' Ray on a shared node too.
start_on() {
  srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" ray start --block "${@:2}" &
}
# One core of the first node is left to the driver.
start_on "${nodes[0]}" --head --port="$port" --include-dashboard=false --num-cpus=$((SLURM_CPUS_PER_TASK - 1))
for _ in $(seq 60); do
  (: <"/dev/tcp/${nodes[0]}/$port") 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start_on "$node" --address="$address" --num-cpus="$SLURM_CPUS_PER_TASK"
done
sleep 10 # the head's own node registers after its port opens; the others get work when they join

# With exec, the warning signal reaches the driver, which stores what it has and exits.
exec python -m campaigns.run ray.address="$address" "$@"

#!/bin/bash
# Runs a command on the login node of a real Slurm with two hosts. All of it lives in namespaces that have no route
# out, and ends with the command. It needs root.
set -euo pipefail
if [ "${1:-}" != --inside ]; then
  exec unshare --net --uts --mount --pid --fork --mount-proc --kill-child "$0" --inside "$@"
fi
shift
export PATH=$PATH:/usr/sbin:/sbin
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
export SLURM_CONF=$state/slurm.conf MSGAMP_SLURM=$state

hostname login
printf '127.0.0.1 localhost\n10.77.0.1 login\n10.77.0.11 host1\n10.77.0.12 host2\n' >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
mount -t tmpfs none /run
ip link set lo up
ip link add bridge0 type bridge
ip address add 10.77.0.1/24 dev bridge0
ip link set bridge0 up

mkdir -p /run/munge
head -c 128 /dev/urandom >"$state/munge.key"
chmod 600 "$state/munge.key"
munged --force --key-file="$state/munge.key" --log-file="$state/munge.log" --seed-file="$state/munge.seed" 2>/dev/null

echo CgroupPlugin=cgroup/v1 >"$state/cgroup.conf"
# Any device files serve as pretended GPUs.
printf 'Name=gpu File=/dev/%s Flags=nvidia_gpu_env\n' zero full >"$state/gres.conf"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=cred_expire=5
StateSaveLocation=$state/state
SlurmdSpoolDir=$state/spool-%n
SlurmdPidFile=$state/%n.pid
SlurmctldLogFile=$state/controller.log
SlurmdLogFile=$state/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1500
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdTimeout=20
KillWait=10
ReturnToService=2
GresTypes=gpu
NodeName=host[1-2] CPUs=2 RealMemory=4000 Gres=gpu:2
PartitionName=compute Nodes=host[1-2] Default=YES State=UP
END
slurmctld

for number in 1 2; do
  host=host$number
  ip netns add $host
  ip link add to-$host type veth peer name eth0 netns $host
  ip link set to-$host master bridge0 up
  ip -n $host address add 10.77.0.1$number/24 dev eth0
  ip -n $host link set eth0 up
  ip -n $host link set lo up
  # Killing this one process is like pulling the host's plug.
  nsenter --net=/run/netns/$host unshare --uts --pid --fork --mount-proc --kill-child \
    sh -c "hostname $host; slurmd -D >/dev/null 2>&1 & wait" &
  echo $! >"$state/$host.plug"
done
for _ in $(seq 60); do
  [ "$(sinfo --noheader --states=idle --format=%D)" = 2 ] && break
  sleep 0.5
done
"$@"

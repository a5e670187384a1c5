#!/usr/bin/env bash
# Run a command beside a throw-away SLURM queue of one node, made from Debian 12's packages.
#
#   benchmarks/one_node_slurm.sh python benchmarks/slurm.py
#
# It needs root, iproute2 and current package lists (apt-get update). It installs nothing: the
# packages are unpacked in a temporary folder. The queue and the command share a network namespace
# that has loopback alone.
set -euo pipefail

if [ -z "${ONE_NODE_SLURM:-}" ]; then
    ONE_NODE_SLURM=$(mktemp -d)
    export ONE_NODE_SLURM
    trap 'rm -rf "$ONE_NODE_SLURM"' EXIT
    chmod 755 "$ONE_NODE_SLURM"
    (
        cd "$ONE_NODE_SLURM"
        apt-get -qq download munge libmunge2 slurmctld slurmd slurm-client \
            slurm-wlm-basic-plugins libhwloc15 liblua5.1-0
        for package in *.deb; do dpkg -x "$package" .; done
    )
    unshare --net "$0" "$@"
    exit
fi

root=$ONE_NODE_SLURM
host=$(hostname -s)
libraries=$(echo "$root"/usr/lib/*-linux-gnu*)
export LD_LIBRARY_PATH=$libraries:$libraries/slurm-wlm${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
export PATH=$root/usr/bin:$root/usr/sbin:$PATH
export SLURM_CONF=$root/slurm.conf

mkdir "$root/state" "$root/spool"
echo CgroupPlugin=cgroup/v1 > "$root/cgroup.conf"
cat > "$SLURM_CONF" <<END
ClusterName=one
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$root/munge.socket
PluginDir=$libraries/slurm-wlm
StateSaveLocation=$root/state
SlurmdSpoolDir=$root/spool
SlurmctldPidFile=$root/slurmctld.pid
SlurmdPidFile=$root/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=long Nodes=$host Default=YES
END

ip link set lo up
ip address add 127.0.0.2/8 dev lo  # getaddrinfo fails where 127.0.0.1 is the only address

daemons=()
stop() {
    scancel --me || true
    for _ in $(seq 40); do [ -n "$(squeue --noheader)" ] && sleep 1 || break; done
    kill "${daemons[@]}"
    wait
}
trap stop EXIT

mungekey --create --keyfile "$root/munge.key"
munged --foreground --force --key-file "$root/munge.key" --socket "$root/munge.socket" \
    --pid-file "$root/munged.pid" --seed-file "$root/munged.seed" &> "$root/munged.log" &
daemons+=($!)
sleep 1
slurmctld-wlm -D &> "$root/slurmctld.log" &
daemons+=($!)
slurmd-wlm -D -d "$root/usr/sbin/slurmstepd-wlm" &> "$root/slurmd.log" &
daemons+=($!)

for _ in $(seq 30); do
    if [ "$(sinfo --noheader --format %T)" = idle ]; then
        "$@"
        exit
    fi
    sleep 1
done
tail "$root"/*.log >&2
exit 1

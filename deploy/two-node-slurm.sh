#!/bin/bash
# Runs a command beside a real SLURM with two node daemons on loopback, then stops all that it
# started. Each node has a scratch folder and a cache of compiled code of its own.
#
#     deploy/two-node-slurm.sh                  the SLURM tests, as the user nobody: root would
#                                               see the jobs in the partition called hidden
#     deploy/two-node-slurm.sh COMMAND ...      anything else, such as `bash`, as root
#
# Needs root, and installs Debian's slurm-wlm and munge if they are missing. Its settings, keys
# and state live in a temporary folder: a SLURM already on the machine is not touched.
set -euo pipefail

fail() {
    echo "$1" >&2
    exit 1
}
[ "$(id -u)" -eq 0 ] || fail "slurmd must run as root."
host=$(hostname -s)
[ "$(getent ahostsv4 "$host" | awk 'NR == 1 {print $1}')" = 127.0.0.1 ] ||
    fail "$host must resolve to 127.0.0.1, or SLURM would listen beyond loopback."
PATH=$PATH:/usr/sbin
if ! command -v slurmctld >/dev/null || ! command -v munged >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge
fi

# Lets every user reach these paths, by covering each closed folder above them with an open one
# that holds nothing else. Only processes in this script's own mount namespace see that.
expose() {
    local -A handles
    for path; do exec {handle}<"$path" && handles[$path]=$handle; done
    for path; do
        folder=$path
        while folder=$(dirname "$folder") && [ "$folder" != / ]; do
            if [ -d "$folder" ] && [ -z "$(find -H "$folder" -maxdepth 0 -perm -o=x)" ]; then
                mount -t tmpfs -o mode=755 tmpfs "$folder"
            fi
        done
    done
    for path; do
        [ ! -e "$path" ] || continue
        source=/proc/self/fd/${handles[$path]}
        mkdir -p "$(dirname "$path")"
        if [ -d "$source" ]; then mkdir "$path"; else touch "$path"; fi
        mount --no-canonicalize --bind "$source" "$path"
    done
}
if [ $# -eq 0 ] && [ -z "${BBSEG_OWN_MOUNTS:-}" ]; then
    BBSEG_OWN_MOUNTS=1 exec unshare --mount bash "$0"
fi

umask 022
state=$(mktemp -d -p /tmp)
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
daemons=()
stop() {
    if [ ${#daemons[@]} -eq 4 ]; then
        scancel --partition=debug || true
        scancel --partition=hidden || true
        for _ in $(seq 50); do
            [ -n "$(squeue --noheader)" ] || break
            sleep 0.2
        done
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid" && wait "$pid" || true
    done
    rm -rf "$state"
}
trap stop EXIT

read -r controller_port first_port second_port < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
print(*(server.getsockname()[1] for server in held))')
mkdir -p "$state/controller" "$state"/node{1,2}/{spool,scratch,compiled}
# SLURM adds what this prints to each job's environment.
cat >"$state/prolog" <<END
#!/bin/sh
echo "export TMPDIR=$state/\$SLURMD_NODENAME/scratch"
echo "export NUMBA_CACHE_DIR=$state/\$SLURMD_NODENAME/compiled"
END
chmod +x "$state/prolog"
cat >"$SLURM_CONF" <<END
ClusterName=bbseg
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$controller_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/%n/slurmd.pid
TaskProlog=$state/prolog
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# Each node claims this size whatever the machine, so that the same jobs fit everywhere.
SlurmdParameters=config_overrides
NodeName=DEFAULT CPUs=4 RealMemory=16000
NodeName=node1 NodeHostname=$host NodeAddr=127.0.0.1 Port=$first_port
NodeName=node2 NodeHostname=$host NodeAddr=127.0.0.1 Port=$second_port
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=hidden Nodes=ALL Hidden=YES State=UP
END

if [ $# -eq 0 ]; then
    checkout=$(realpath "$(dirname "$0")/..")
    mapfile -t found < <(python -c '
import os, sys
from bbseg.jit import cache_folder
print(sys.executable, cache_folder(), sep="\n")
for prefix in (sys.base_prefix, sys.prefix):
    print(os.path.realpath(prefix), prefix, sep="\n")')
    # Compiling anew would take minutes.
    compiled=$state/home/compiled
    mkdir -p "$compiled/bbseg-$(id -u nobody)"
    cp -r "${found[1]}" "$compiled"/bbseg-*
    chown -R nobody "$state/home" "$state"/node?/{scratch,compiled}
    expose "$checkout"/{bbseg,deploy,tests,pyproject.toml} "${found[@]:2}"
    set -- setpriv --reuid=nobody --regid=nogroup --clear-groups \
        env --chdir="$state/home" HOME="$state/home" TMPDIR="$state/home" \
        USER=nobody LOGNAME=nobody NUMBA_CACHE_DIR="$compiled" PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
        "${found[0]}" -m pytest -p no:cacheprovider "$checkout/tests/workers/test_slurm.py"
fi

start() {
    "$@" >>"$state/$1.log" 2>&1 &
    daemons=("$!" "${daemons[@]}")
}
await() {
    for _ in $(seq 150); do
        "$@" && return
        sleep 0.2
    done
    tail -n 20 "$state"/*.log >&2
    fail "SLURM did not start."
}
nodes_are_idle() { [ "$(sinfo --noheader --format=%D,%t 2>/dev/null)" = 2,idle ]; }

(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
start munged --foreground --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed"
await test -S "$state/munge.socket"
start slurmctld -D
start slurmd -D -N node1
start slurmd -D -N node2
await nodes_are_idle

BBSEG_TEST_SLURM=$state "$@"

#!/bin/bash
# A plain Dask cluster that only holders of its key can use.
#
#     tls-cluster.sh keys DIR                   once; DIR is private, and shared with every node
#     tls-cluster.sh scheduler DIR HOST:PORT    on the machine whose address is HOST
#     tls-cluster.sh workers DIR HOST:PORT      on each node; more `dask worker` flags may follow
#     DASK_CONFIG=DIR bbseg segment INPUT -o OUT.ome.zarr --scheduler tls://HOST:PORT
set -euo pipefail

usage() {
    sed -n '2,7s/^# \?//p' "$0" >&2
    exit 2
}
[ $# -ge 2 ] || usage
action=$1
keys=$(realpath -m -- "$2")
export DASK_CONFIG=$keys
# Before TLS 1.3, there are ciphers that ask for no key.
export DASK_DISTRIBUTED__COMM__TLS__{MIN,MAX}_VERSION=1.3
# Dask's own commands always open an HTTP port, which takes no key: keep it empty and on loopback.
export DASK_DISTRIBUTED__{SCHEDULER,WORKER}__HTTP__ROUTES='[]'
no_pages=(--no-dashboard --dashboard-address 127.0.0.1:0)

case $action in
keys)
    if [ -e "$keys/key.pem" ]; then
        echo "$keys already holds a key." >&2
        exit 1
    fi
    umask 077
    mkdir -p "$keys"
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365 \
        -subj /CN=bbseg -keyout "$keys/key.pem" -out "$keys/cert.pem"
    quoted=${keys//\'/\'\'}
    cat >"$keys/tls.yaml" <<END
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$quoted/cert.pem'
      scheduler: &pair {cert: '$quoted/cert.pem', key: '$quoted/key.pem'}
      worker: *pair
      client: *pair
  worker:
    # A node's workers share its memory, so one of them may use more than its even part.
    memory: {pause: false, terminate: false}
END
    ;;
scheduler)
    [ $# -eq 3 ] || usage
    exec dask scheduler --protocol tls --host "${3%:*}" --port "${3##*:}" "${no_pages[@]}"
    ;;
workers)
    [ $# -ge 3 ] || usage
    exec dask worker "tls://$3" --nworkers "$(nproc)" --nthreads 1 "${no_pages[@]}" "${@:4}"
    ;;
*) usage ;;
esac

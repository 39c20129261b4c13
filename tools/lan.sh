#!/bin/bash
# Sourced by a test that takes the path of a binary and needs a LAN. It runs the test again inside a private network
# namespace and a scratch directory, with a bridge for hosts. A host's number is also the end of its address.

if [ $# -ne 1 ] || [ ! -f "$1" ] || [ ! -x "$1" ]; then
    echo "usage: $0 BDISK, the path of a built binary such as target/debug/bdisk" >&2
    exit 2
fi
PATH=$PATH:/usr/sbin:/sbin
for tool in unshare nsenter ip nft jq; do
    command -v "$tool" >/dev/null || { echo "$0: $tool is not installed" >&2; exit 2; }
done
if [ "${BDISK_LAN_TEST_PID:-}" != $$ ]; then
    BDISK_LAN_TEST_PID=$$ exec unshare --map-root-user --net --mount -- "$0" "$@"
fi

readonly patience_seconds=60
bdisk=$(realpath "$1")
work=$(mktemp -d)
declare -A pid

clean_up() {
    # The shell would report each death.
    { kill -KILL "${pid[@]}"; wait; } 2>/dev/null || true
    umount "$work"/*.net 2>/dev/null || true
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 1' INT TERM
cd "$work" || exit
unset BDISK_TICKET BDISK_STORE

step() { printf '%3ss  %s\n' "$SECONDS" "$*"; }

fail() {
    echo "FAILED: $*" >&2
    grep '' ./*.log | tail -n 100 >&2
    exit 1
}

# each HOST... -- COMMAND...: waits until COMMAND HOST succeeds, for each host.
each() {
    local hosts=() host deadline=$((SECONDS + patience_seconds))
    while [ "$1" != -- ]; do hosts+=("$1"); shift; done
    shift
    for host in "${hosts[@]}"; do
        until "$@" "$host"; do
            [ $SECONDS -lt $deadline ] || fail "host $host never came to: $*"
            sleep 0.1
        done
    done
}

# The network.

on() { nsenter --net="$work/$1.net" -- "${@:2}"; }

plug() {
    ip link add "port$1" type veth peer name eth0
    ip link set dev "port$1" master br0 up
    ip link set dev eth0 netns "$work/$1.net"
    on "$1" ip address add "192.0.2.$1/24" dev eth0
    on "$1" ip link set dev eth0 up
}

add_host() {
    touch "$1.net"
    unshare --net="$work/$1.net" ip link set dev lo up
    plug "$1"
}

cut_off() {
    on "$1" nft -f - <<NFT
table inet partition {
    chain in { type filter hook input priority 0; policy drop; }
    chain out { type filter hook output priority 0; policy drop; }
}
NFT
}

heal() { on "$1" nft delete table inet partition; }

# The processes.

start() {
    nsenter --net="$work/$1.net" -- "$bdisk" --json "${@:2}" >"$1.out" 2>>"$1.log" &
    pid[$1]=$!
}

# stop HOST SIGNAL: returns the exit status of its process.
stop() {
    local id=${pid[$1]}
    unset "pid[$1]"
    kill "-$2" "$id" || return
    wait "$id" 2>/dev/null
}

has_printed() { grep -qs "$1" "$2.out"; }
last_row_has() { tail -n 1 "$2.out" | jq -en "input | $1" >/dev/null 2>&1; }

ip link set dev lo up
# A bridge floods until its first query has had time for answers. That would be 10 s into the test, and is now 0.1 s.
ip link add br0 type bridge mcast_snooping 1 mcast_query_response_interval 10
ip link set dev br0 type bridge mcast_querier 1
ip link set dev br0 up

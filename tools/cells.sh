#!/bin/bash
# Sourced in place of lan.sh by a script that needs cells: it adds a throwaway PostgreSQL with TLS, on the bridge.

# shellcheck source=tools/lan.sh
. "$(dirname "$0")/lan.sh"

readonly database=192.0.2.254 password=throwaway-password
postgres=$(find /usr/lib/postgresql -path '*/bin/postgres' 2>/dev/null | sort -V | tail -n 1)
[ -n "$postgres" ] || { echo "$0: postgresql is not installed" >&2; exit 2; }
PATH=$(dirname "$postgres"):$PATH
unset "${!PG@}"

# PostgreSQL refuses to run as root, which this script seems to be.
unprivileged=(unshare --map-user=1000 --map-group=1000 --)

make_certificates() {
    local key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc) name
    for name in root other; do
        openssl req -x509 "${key[@]}" -subj "/CN=$name" -keyout $name.key -out $name.crt
    done
    openssl req -x509 "${key[@]}" -subj /CN=localhost -CA root.crt -CAkey root.key \
        -addext basicConstraints=CA:FALSE -addext "subjectAltName=DNS:localhost,IP:$database" \
        -keyout postgres/server.key -out postgres/server.crt
}

accepts() { pg_isready -q -h localhost -p "$1" -U bdisk; }

# start_postgres DIRECTORY PORT [FLAG...]: the directory's name is that of the process, and begins with "postgres".
start_postgres() {
    "${unprivileged[@]}" postgres -D "$1" -p "$2" -h '*' -k "$work" -c ssl=on "${@:3}" >>"$1.log" 2>&1 &
    pid[$1]=$!
    each "$2" -- accepts
}

# SIGKILL would leave shared memory behind.
stop_every_postgres() {
    local name
    for name in "${!pid[@]}"; do
        [[ $name != postgres* ]] || stop "$name" QUIT || true
    done
}

# sql PORT STATEMENT...
sql() { printf '%s;\n' "${@:2}" | psql -XAtq -v ON_ERROR_STOP=1 "$(url "localhost:$1")"; }

url() { echo "postgres://bdisk:$password@$1/postgres?sslmode=verify-full&sslrootcert=$work/root.crt"; }

store=$(url $database)

# launch HOST [RATE]
launch() {
    rm -f "$1.out"
    start "$1" serve --store "$store" --data "data-$1" --interface eth0 --rate "${2:-4mbit}" \
        --group "239.255.74.$((2 * $1 - 1)):7400"
}

# serve HOST [RATE]
serve() {
    launch "$@"
    each "$1" -- has_printed '"ready"'
}

status_has() { on "$2" curl -sm 1 http://127.0.0.1:7402/status | jq -en "input | $1" >/dev/null 2>&1; }

ip address add "$database/24" dev br0
"${unprivileged[@]}" initdb postgres -U bdisk -A scram-sha-256 --pwfile <(echo $password) --no-sync >postgres.log
echo 'hostssl all all 192.0.2.0/24 scram-sha-256' >>postgres/pg_hba.conf
make_certificates 2>>postgres.log
trap 'stop_every_postgres; clean_up' EXIT
start_postgres postgres 5432

#!/usr/bin/env bash
# Runs a command beside a throwaway Ceph cluster on loopback: scripts/with-ceph.sh COMMAND [ARGUMENT...]
# One monitor, three OSDs, cephx, and a pool "bsfs" of size 3. The command finds it through CEPH_CONF, as
# client.admin or, with the rights of an ordinary RBD user, as client.bsfs.
set -euo pipefail

for tool in ceph ceph-authtool ceph-mon ceph-osd monmaptool rbd; do
  command -v "$tool" >/dev/null && continue
  echo "this needs the program $tool (on Debian: apt install ceph-mon ceph-osd ceph-common)" >&2
  [ "${CI:-}" = true ] && exit 1
  echo "skipped" >&2
  exit 0
done

OSDS=(0 1 2)
folder=$(mktemp -d "${TMPDIR:-/tmp}/bsfs-ceph-XXXXXX")
export CEPH_CONF=$folder/ceph.conf BSFS_TEST_CLUSTER=$folder
unset CEPH_ARGS CEPH_KEYRING

stop() {
  local file
  for file in "$folder"/*.pid; do
    [ ! -s "$file" ] || kill -KILL "$(cat "$file")" 2>/dev/null || true
  done
  rm -rf "$folder"
}
trap stop EXIT
trap 'exit 1' HUP INT TERM

# Ceph's tools talk a lot, and wait for minutes when something is wrong.
quietly() {
  local output
  output=$(timeout 120 "$@" 2>&1) && return
  printf '%s failed:\n%s\n' "$*" "$output" >&2
  return 1
}

new_uuid() { cat /proc/sys/kernel/random/uuid; }

fsid=$(new_uuid)
port=$(node -e 'const s = net.createServer().listen(0, "127.0.0.1", () => { console.log("%s", s.address().port); s.close(); })')
monitor="[v2:127.0.0.1:$port]"

cat >"$CEPH_CONF" <<END
[global]
fsid = $fsid
mon_host = $monitor
ms_bind_msgr1 = false
auth_allow_insecure_global_id_reclaim = false
keyring = $folder/keyring
run_dir = $folder
crash_dir = $folder/crash
admin_socket =
log_file = /dev/null
mon_cluster_log_file = /dev/null
osd_pool_default_size = 3
osd_pool_default_min_size = 2
osd_pool_default_pg_autoscale_mode = off
# All OSDs share one host, so each counts as a failure domain and as a witness of its own.
osd_crush_chooseleaf_type = 0
mon_osd_reporter_subtree_level = osd

[mon]
mon_data = $folder/mon
pid_file = $folder/\$name.pid
mon_data_avail_crit = 0
paxos_propose_interval = 0.1

[osd]
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
osd_data = $folder/\$name
pid_file = $folder/\$name.pid
keyring = $folder/\$name/keyring
bluestore_block_size = 8G
osd_memory_target = 1G
END

start_monitor() {
  local keyring=$folder/keyring
  quietly ceph-authtool --create-keyring "$keyring" --gen-key --name mon. --cap mon 'allow *'
  quietly ceph-authtool "$keyring" --gen-key --name client.admin --cap mon 'allow *' --cap osd 'allow *'
  quietly ceph-authtool "$keyring" --gen-key --name client.bsfs \
    --cap mon 'profile rbd' --cap osd 'profile rbd pool=bsfs'
  quietly monmaptool --create --fsid "$fsid" --addv a "$monitor" "$folder/monmap"
  quietly ceph-mon --mkfs --id a --monmap "$folder/monmap" --keyring "$keyring"
  quietly ceph-mon --id a --public-addrv "$monitor"
}

start_osd() {
  local data=$folder/osd.$1 uuid
  uuid=$(new_uuid)
  mkdir "$data"
  quietly ceph-authtool --create-keyring "$data/keyring" --gen-key --name "osd.$1"
  printf '{"cephx_secret": "%s"}' "$(ceph-authtool --print-key --name "osd.$1" "$data/keyring")" >"$data.json"
  quietly ceph osd new "$uuid" "$1" --in-file "$data.json"
  quietly ceph-osd --id "$1" --mkfs --osd-uuid "$uuid"
  quietly ceph-osd --id "$1"
}

echo "starting a Ceph cluster in $folder" >&2
start_monitor
starting=()
for osd in "${OSDS[@]}"; do
  start_osd "$osd" &
  starting+=($!)
done
failed=0
for pid in "${starting[@]}"; do wait "$pid" || failed=1; done
[ $failed = 0 ]
quietly bash -c 'until ceph osd stat | grep -q " $1 up"; do sleep 0.5; done' bash "${#OSDS[@]}"
quietly ceph osd pool create bsfs 16
quietly rbd pool init bsfs
echo "the cluster is ready after $SECONDS s" >&2

"$@"

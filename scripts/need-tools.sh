#!/usr/bin/env bash
# Makes sure that the Debian tools for one task (test, lint, bench or pack) are here.
# As root it installs the missing ones; otherwise it names them.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

missing=()
need() { # package, then a command that succeeds if it is there
  local package=$1
  shift
  "$@" >/dev/null 2>&1 || missing+=("$package")
}

has_sanitizers() {
  echo 'extern "C" int LLVMFuzzerTestOneInput(const char*, unsigned long) { return 0; }' |
    clang++ -x c++ -fsanitize=fuzzer,address -o /dev/null -
}

case $1 in
  lint)
    need clang-format command -v clang-format
    need clang-tidy command -v clang-tidy
    need lua-check command -v luacheck
    ;;
  test | bench)
    need iproute2 command -v ip
    need util-linux command -v nsenter unshare
    need ethtool command -v ethtool
    need nftables command -v nft
    need wrk command -v wrk
    ;;&
  bench)
    need iperf3 command -v iperf3
    ;;
  test)
    need tshark command -v tshark
    need openssl command -v openssl
    need python3-scapy /usr/bin/python3 -c 'import scapy'
    need python3-cryptography /usr/bin/python3 -c 'import cryptography'
    need clang command -v clang++
    need libclang-rt-dev has_sanitizers
    need curl command -v curl
    need git command -v git
    need redis-server command -v redis-server
    need bird2 command -v bird
    need xz-utils command -v xz
    need zstd command -v zstd
    need bzip2 command -v bzip2
    need lz4 command -v lz4
    need postgresql compgen -G '/usr/lib/postgresql/*/bin/initdb'
    need qemu-user command -v qemu-aarch64 qemu-x86_64
    ;;&
  test | pack)
    need g++-aarch64-linux-gnu command -v aarch64-linux-gnu-g++
    need g++-x86-64-linux-gnu command -v x86_64-linux-gnu-g++
    ;;
esac

[ ${#missing[@]} -gt 0 ] || exit 0
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
  echo "npm run $1 needs these Debian packages. Install them with:" >&2
  echo "  sudo apt-get install ${missing[*]}" >&2
  exit 1
fi
echo "Installing Debian packages for npm run $1: ${missing[*]}"
apt-get update -qq
# The tests start their own servers. RUNLEVEL=1 keeps the packages from starting theirs.
RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null

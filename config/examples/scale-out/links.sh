#!/bin/sh -e
# /etc/cuckoowall/links.sh
# FRR reaches the routers only while the taps are up. Forwarded traffic does not pass through them.
set_taps() {
  ip link set lan0 "$1"
  ip link set wan0 "$1"
}

case $1 in
  before) # Keep Linux off the NICs, where no rule would protect it.
    for nic in eth0 eth1; do
      sysctl -q "net.ipv4.conf.$nic.rp_filter=1" "net.ipv6.conf.$nic.disable_ipv6=1"
      ip link set "$nic" arp off up
    done
    # The box would set up a tap that it made itself, but leaves these as they are.
    for tap in lan0 wan0; do
      ip link show "$tap" >/dev/null 2>&1 || ip tuntap add "$tap" mode tap
      ip link set "$tap" alias cuckoowall
    done
    set_taps down ;;
  announce)
    until cuckoowall ready; do sleep 0.5; done
    set_taps up ;;
  withdraw) # The box goes on forwarding until BFD has turned the routers to its backup.
    set_taps down
    sleep 1 ;;
esac

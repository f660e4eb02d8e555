#!/bin/sh -e
# /etc/cuckoowall/links.sh
# Keep Linux off the NICs that carry traffic, where no rule would protect it.
for nic in eth0 eth1; do
  sysctl -q "net.ipv4.conf.$nic.rp_filter=1" "net.ipv6.conf.$nic.disable_ipv6=1"
  ip link set "$nic" arp off up
done

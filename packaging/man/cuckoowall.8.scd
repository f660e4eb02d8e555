cuckoowall(8)

# NAME

cuckoowall - stateful NAT and firewall on DPDK

# SYNOPSIS

*cuckoowall* _COMMAND_ [_ARGUMENTS_]

# DESCRIPTION

*cuckoowall* is a stateful firewall for IPv4 and IPv6, which runs as a router or
as a transparent bridge. It does source NAT (SNAT), port forwarding, one-to-one
NAT, carrier-grade NAT (CGNAT) and NAT64. One rule file, described in
*cuckoowall.ini*(5), holds its interfaces, its NAT settings and its rules.

*check*, *explain*, *replay*, *who* and *bench* need no root, huge pages or
devices. *run* carries live traffic, and the other commands talk to that running
instance.

# OPTIONS

*-h*, *--help*
	Show the commands, or one command's arguments.

*-v*, *--verbose*
	Show DPDK's own log. Otherwise it appears only to explain a failure.

*-V*, *--version*
	Show the version.

# COMMANDS

## check RULES

Validates a rule file, and says how much memory its flow tables take.

*--print*
	Show the file with every default filled in.

*--host*
	Also compare this machine with the file, and change nothing: the NICs'
	drivers and IOMMU groups, huge pages on each NUMA node, the memlock limit,
	cores, firmware and permissions. Each problem goes to standard error, with
	the commands that fix it. The status is 0 if *run* could start for this
	user, and 1 if the host is not ready.

*--eal* _ARGUMENTS_
	With *--host*, the arguments that *run* will pass on to DPDK, as one word.

## explain RULES PROTOCOL SOURCE DESTINATION

Shows the verdict, rule and translation that a new flow would get. Give
_SOURCE_ and _DESTINATION_ as _ADDRESS_[:_PORT_], as they are on the wire: under
NAT, an inbound flow's destination is the public one. With NAT64, an IPv6 source
may have an IPv4 destination.

*--from* _INTERFACE_
	The interface that the flow arrives on. Default: the one that its addresses
	suggest.

*--address* _NAME_=_PREFIX_
	Assume this address for the interface _NAME_. An interface with
	*address = kernel* needs it, because its address is not in the rule file.

## replay RULES [CAPTURE]

Runs a capture through the rules and prints a summary. _CAPTURE_ must have been
taken on the inside, and hold both directions. It is pcap or pcapng, gzipped or not, and
*-* is standard input.

*--from-inside* _FILE_, *--from-outside* _FILE_
	Instead of _CAPTURE_, give a capture of what arrives on each side.

*--from* _NAME_=_FILE_
	A capture of what arrives on the interface _NAME_. Repeat the option for each
	interface that has one.

*--address* _NAME_=_PREFIX_
	As for *explain*.

*-o*, *--output* _DIR_
	Write the forwarded and dropped frames, the verdicts, the events and the
	summary to this folder.

*--workers* _N_
	Divide flows and ports as _N_ workers would. Default: the rule file's.

*--seed* _N_
	Seed the hashes and the choice of ports. Default: 0.

*--json*
	Print the summary as JSON.

## who RULES [ADDRESS:PORT]

Finds who held a public port, from the rule file's deterministic ranges, forwards
and statics, and from the logs. The first line is the inside address or prefix
alone, and any doubt follows it with the candidates. If nobody is known, the
first line is *unknown* and the status is 1.

*--at* _TIME_
	An ISO 8601 time with a zone, such as 2026-12-20T07:33:35Z. Default: now.

*--log* _FILE_...
	The logs, in any order, gzipped or not; *-* is standard input. Default: the
	rule file's log and its rotations.

*--protocol* _NAME_
	Only this protocol. Default: any.

*--remote* _ADDRESS_
	The remote host, which tells apart the users of GRE, ESP and 6in4.

*--json*
	Print JSON, with the start and end of each candidate.

*--table*
	Print the deterministic ranges as CSV, instead of looking up one port.

## run RULES [-- EAL ARGUMENTS]

Carries live traffic, in the foreground. What follows *--* is passed on to DPDK.
It first makes the checks of *check --host*, and reports them in the same words.

It warns on standard error when the log or the IPFIX collector loses events, and
when the system clock is set. The times of events follow that clock.

If an af_xdp or af_packet interface is deleted and created again, *run* stops
cleanly but with status 1, so that systemd restarts it on the new interface.

## bench

Measures what this machine can carry, without the NIC drivers.

*--flows* _N_
	Flows in the table. Default: 1M.

*--workers* _N_
	Workers, with a CPU each. Default: 1.

*--json*
	Print JSON.

## stats

Shows the counters of each interface, worker, drop reason and rule.

*-w*, *--watch*
	Show rates per second, and keep updating them.

*--interval* _TIME_
	The time between two updates. Default: 1s.

*-c*, *--count* _N_
	Stop after this many updates.

## flows

Lists the flows that match the filters, with their state, translation and time
left.

*--kind* _KIND_
	Only one kind of flow: *nat64*, *tunnel* (GRE, ESP or 6in4 through the pool),
	*lease* (a port granted by PCP or NAT-PMP) or *expected* (a data connection
	that the FTP or TFTP helper is waiting for).

## hosts

Lists the inside hosts with the flows and public ports that they hold, their
public address, and their fixed range and port blocks.

*--sort* _ORDER_
	Sort by *flows* or *ports*, with the most first, or by *address*. Default: flows.

*-n*, *--limit* _N_
	Only the first _N_.

*--address* _PREFIX_
	Only the hosts whose own or public address is in this prefix or range.

## kill

Ends the flows that match the filters. A host can open them again, unless a
rule stops it.

*--all*
	End every flow.

*--kind* _KIND_
	As for *flows*.

## trace

Shows the rule, translation and verdict of the next packets that match the
filters.

*-c*, *--count* _N_
	Stop after this many packets. Default: 20.

*-t*, *--time* _TIME_
	Stop after this long, up to 1h. Default: 10s.

## routes

Lists the routes from the rule file and from Linux, and says which of their next
hops are in use.

*--address* _PREFIX_
	Only the routes that cover some of this address, prefix or range.

*--interface* _NAME_
	Only the next hops on this interface.

## neighbours

Lists the MAC addresses that ARP and neighbour discovery have found.

*--address* _PREFIX_
	Only the neighbours in this address, prefix or range.

*--interface* _NAME_
	Only the neighbours on this interface.

## reload

Reads the rule file again and reopens the log. Flows that are still allowed go
on, and the others end. A file with errors, or with a change that needs a
restart, is refused and leaves the old rules in force. If the file changes an
outside address, *reload* warns of any forward, static or pool that still uses
the old one.

## ready

Ends with status 0 if the box can take over its peers' flows. A running box
without a [sync] section is always ready. If the box is not ready, or does not
answer within two seconds, *ready* prints the reason and ends with status 1.
It does not wait for a reload or another command, so it suits a health check.

# CONTROL OPTIONS

These are for *stats*, *flows*, *hosts*, *kill*, *trace*, *routes*, *neighbours*,
*reload* and *ready*. Each gives up with status 1 within eight seconds if the
instance is stopped or stuck.

*--socket* _PATH_
	The instance's control socket. Default: /run/cuckoowall/control.sock.

*--json*
	Print JSON.

# FILTERS

These are for *flows*, *kill* and *trace*. A flow must match every filter that is
given. Each flow has three endpoints: the inside host, its public address and port, and the
remote host.

*--protocol* _NAME_
	A name or number. *icmp* covers ICMPv6 too.

*--address* _PREFIX_
	This address, prefix or range at any endpoint.

*--port* _PORTS_
	This port or range at any endpoint.

*--inside* _ENDPOINT_, *--external* _ENDPOINT_, *--remote* _ENDPOINT_
	One endpoint, such as 10.0.0.5, 10.0.0.0/24:22, [fd00::5]:22 or :22.

*--interface* _NAME_
	This interface at either end.

# SIGNALS

*SIGHUP*
	Makes *run* reload.

*SIGTERM*, *SIGINT*
	Stop *run*. With a *state_file* it saves its flows first.

# EXIT STATUS

*0*
	Done. A warning or a verdict of drop is not a failure.

*1*
	Failed while running, or the host is not ready. Every command also ends with
	this status if the program was built for a newer CPU than this one.

*2*
	Bad arguments, rule file or input file.

# FILES

/etc/cuckoowall/rules.ini
	The rule file of cuckoowall.service.

/etc/default/cuckoowall
	May set *EAL_ARGUMENTS* for the service.

/usr/share/cuckoowall/examples
	Commented rule files, and a capture to replay.

/usr/share/cuckoowall/monitoring
	Alert rules for Prometheus, and a dashboard for Grafana.

/usr/share/doc/cuckoowall/manual
	The manual.

# EXAMPLES

Replay the bundled capture:

```
cd /usr/share/cuckoowall/examples
cuckoowall replay home.ini home.pcap -o ~/replayed
```

See what this machine lacks to run a rule file:

```
sudo cuckoowall check --host /etc/cuckoowall/rules.ini
```

Ask whether a host may send mail:

```
cuckoowall explain rules.ini tcp 10.0.0.5 198.51.100.7:25
```

Find who is behind a public address and port:

```
cuckoowall flows --external 203.0.113.8:40000
```

Find who was behind them at the time given in an abuse report:

```
cuckoowall who rules.ini 203.0.113.8:40000 --at 2026-12-20T08:33:35+01:00
```

# SEE ALSO

*cuckoowall.ini*(5), *systemctl*(1)

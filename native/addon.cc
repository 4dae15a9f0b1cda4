// This is the C++ half of widetcp. It does the work that is paid for each byte or packet, and leaves the TCP
// state machine to TypeScript. Each folder uses only those listed after it, and the named file introduces it:
//
//   binding/engine.h       the class that JavaScript calls
//   link/socket_link.h     the kernel's sockets
//   sharing/shared_port.h  one port for several stacks
//   kernel/host_network.h  the host's routes, neighbours and policies
//   fastpath/ingress.h     header prediction and segmentation
//   wire/tcp.h             packet formats and checksums
//
// The addon is built as one unit, which takes a third of the time and lets the compiler inline across files.
#include "binding/engine.cc"
#include "binding/engine_flows.cc"
#include "binding/engine_hash.cc"
#include "binding/engine_link.cc"
#include "binding/engine_receive.cc"
#include "binding/engine_tap.cc"
#include "binding/engine_transmit.cc"
#include "binding/engine_zombi.cc"
#include "binding/fatal_signals.cc"
#include "binding/libstdcxx_compat.cc"
#include "binding/poller.cc"
#include "fastpath/ingress.cc"
#include "fastpath/segmenter.cc"
#include "fastpath/tap.cc"
#include "kernel/firewall.cc"
#include "kernel/host_network.cc"
#include "kernel/interfaces.cc"
#include "kernel/ipsec.cc"
#include "kernel/netlink.cc"
#include "kernel/routes.cc"
#include "kernel/socket.cc"
#include "link/filter.cc"
#include "link/host_link.cc"
#include "link/packet_link.cc"
#include "link/raw_link.cc"
#include "link/send_failures.cc"
#include "link/socket_link.cc"
#include "link/udp_link.cc"
#include "sharing/claims.cc"
#include "sharing/group.cc"
#include "sharing/group_file.cc"
#include "sharing/mailbox.cc"
#include "sharing/shared_port.cc"
#include "wire/checksum.cc"
#include "wire/icmp.cc"
#include "wire/ip.cc"
#include "wire/options.cc"
#include "wire/zombi.cc"

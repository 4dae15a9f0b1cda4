// These functions attach classic BPF filters, which keep other programs' traffic out of our sockets.
#pragma once

#include <vector>

#include "kernel/socket.h"
#include "sharing/buckets.h"

namespace widetcp {

struct PortRange {
  uint16_t first;
  uint16_t last;
};

using PortRanges = std::vector<PortRange>;

// Of a port that is shared with other stacks, only the segments in these buckets are wanted.
struct PortShare {
  uint16_t port;
  bool v4;
  BucketSet buckets;
};

struct PortFilter {
  // These cover the shared ports too.
  PortRanges ranges;
  std::vector<PortShare> shares;
};

// Covers `sortedPorts` with few enough ranges for one filter, by bridging the narrowest gaps.
PortRanges coverPorts(const std::vector<uint16_t>& sortedPorts);

bool attachDropFilter(const Socket& socket);

// Makes a raw TCP socket accept only segments addressed to `ports`, or a raw ICMP socket only the errors
// that concern TCP. It drops all that comes from `exceptInterface`, unless that is zero.
bool attachRawFilter(const Socket& socket, const PortFilter& ports, uint32_t exceptInterface);

// Makes a packet socket accept only frames for this host that hold a segment addressed to `ports`, or an
// ICMP error.
bool attachFrameFilter(const Socket& socket, uint32_t interfaceIndex, const PortFilter& ports);

}  // namespace widetcp

// These functions attach classic BPF filters, which keep other programs' traffic out of our sockets.
#pragma once

#include <vector>

#include "kernel/socket.h"

namespace widetcp {

struct PortRange {
  uint16_t first;
  uint16_t last;
};

using PortRanges = std::vector<PortRange>;

// Covers `sortedPorts` with few enough ranges for one filter, by bridging the narrowest gaps.
PortRanges coverPorts(const std::vector<uint16_t>& sortedPorts);

bool attachDropFilter(const Socket& socket);

// Makes a raw TCP socket accept only segments addressed to `ranges`, or a raw ICMP socket only the errors
// that concern TCP. It drops all that comes from `exceptInterface`, unless that is zero.
bool attachRawFilter(const Socket& socket, const PortRanges& ranges, uint32_t exceptInterface);

// Makes a packet socket accept only frames for this host that hold a segment addressed to `ranges`, or an
// ICMP error if `icmp` is set.
bool attachFrameFilter(const Socket& socket, uint32_t interfaceIndex, const PortRanges& ranges, bool icmp);

}  // namespace widetcp

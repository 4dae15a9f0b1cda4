// Classic BPF programs that keep other programs' traffic out of our sockets.
#pragma once

#include <vector>

#include "link/socket.h"

namespace widetcp {

struct PortRange {
  uint16_t first;
  uint16_t last;
};

using PortRanges = std::vector<PortRange>;

// Covers `sortedPorts` with few enough ranges for one filter, by bridging the narrowest gaps.
PortRanges coverPorts(const std::vector<uint16_t>& sortedPorts);

bool attachDropFilter(const Socket& socket);

// For a raw IP socket: TCP segments addressed to `ranges`, or the ICMP errors that concern TCP.
bool attachRawFilter(const Socket& socket, const PortRanges& ranges);

// For a packet socket: frames for this host with a segment addressed to `ranges`, and ICMP errors if asked.
bool attachFrameFilter(const Socket& socket, uint32_t interfaceIndex, const PortRanges& ranges, bool icmp);

}  // namespace widetcp

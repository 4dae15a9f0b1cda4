// Classic BPF programs that keep other programs' traffic out of our raw sockets.
#pragma once

#include <vector>

#include "link/socket.h"

namespace widetcp {

struct PortRange {
  uint16_t first;
  uint16_t last;
};

// Covers `sortedPorts` with few enough ranges for one filter, by bridging the narrowest gaps.
std::vector<PortRange> coverPorts(const std::vector<uint16_t>& sortedPorts);

// Lets through only TCP segments addressed to `ranges`. With none, it drops everything.
bool attachPortFilter(const Socket& socket, const std::vector<PortRange>& ranges);

// Lets through only the ICMP errors that concern TCP.
bool attachIcmpFilter(const Socket& socket);

}  // namespace widetcp

#include "link/port_filter.h"

#include <linux/filter.h>

#include <algorithm>
#include <numeric>

#include "wire/icmp.h"

namespace widetcp {
namespace {

// The filter runs on every TCP packet that the host receives, so it stays short.
constexpr size_t kMaxRanges = 64;
constexpr uint32_t kDestinationPortAt = 2;
constexpr uint32_t kWholePacket = 0xffffffff;

// A raw IPv4 socket sees the IP header; a raw IPv6 socket starts after it.
std::vector<sock_filter> loadField(const Socket& socket, uint16_t size, uint32_t at) {
  if (socket.family() == AF_INET6) return {{static_cast<uint16_t>(BPF_LD | size | BPF_ABS), 0, 0, at}};
  return {BPF_STMT(BPF_LDX | BPF_B | BPF_MSH, 0), {static_cast<uint16_t>(BPF_LD | size | BPF_IND), 0, 0, at}};
}

// Whatever `code` has not accepted by its end is dropped.
bool attach(const Socket& socket, std::vector<sock_filter>& code) {
  code.push_back(BPF_STMT(BPF_RET | BPF_K, 0));
  const sock_fprog program{static_cast<uint16_t>(code.size()), code.data()};
  return setsockopt(socket.fd(), SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}

}  // namespace

std::vector<PortRange> coverPorts(const std::vector<uint16_t>& sortedPorts) {
  if (sortedPorts.empty()) return {};
  // A cut at i ends a range at sortedPorts[i].
  std::vector<size_t> cuts(sortedPorts.size() - 1);
  std::iota(cuts.begin(), cuts.end(), 0);
  if (cuts.size() >= kMaxRanges) {
    const auto gap = [&](size_t i) { return sortedPorts[i + 1] - sortedPorts[i]; };
    std::nth_element(cuts.begin(), cuts.begin() + kMaxRanges - 1, cuts.end(),
                     [&](size_t a, size_t b) { return gap(a) > gap(b); });
    cuts.resize(kMaxRanges - 1);
    std::sort(cuts.begin(), cuts.end());
  }
  cuts.push_back(sortedPorts.size() - 1);

  std::vector<PortRange> ranges;
  size_t first = 0;
  for (size_t cut : cuts) {
    ranges.push_back({sortedPorts[first], sortedPorts[cut]});
    first = cut + 1;
  }
  return ranges;
}

bool attachPortFilter(const Socket& socket, const std::vector<PortRange>& ranges) {
  std::vector<sock_filter> code = loadField(socket, BPF_H, kDestinationPortAt);
  for (const PortRange& range : ranges) {
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, range.first, 0, 2));
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, range.last, 1, 0));
    code.push_back(BPF_STMT(BPF_RET | BPF_K, kWholePacket));
  }
  return attach(socket, code);
}

bool attachIcmpFilter(const Socket& socket) {
  std::vector<sock_filter> code = loadField(socket, BPF_B, 0);
  for (uint32_t type = 0; type <= UINT8_MAX; type++) {
    if (!isIcmpError(static_cast<uint8_t>(type), socket.family() == AF_INET)) continue;
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, type, 0, 1));
    code.push_back(BPF_STMT(BPF_RET | BPF_K, kWholePacket));
  }
  return attach(socket, code);
}

}  // namespace widetcp

#include "link/filter.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>

#include <algorithm>
#include <numeric>

#include "wire/icmp.h"

namespace widetcp {
namespace {

// The filter runs on every TCP packet that the host receives, so it stays short.
constexpr size_t kMaxRanges = 64;
// Further shared ports are accepted whole.
constexpr size_t kMaxShares = 16;
constexpr int kMaxExtensionHeaders = 3;
constexpr uint32_t kDestinationPortAt = 2;
constexpr uint32_t kWholePacket = 0xffffffff;

// This class assembles a BPF program. Its `accept` methods expect the transport header at `base` plus
// register X.
class Program {
 public:
  void add(int code, uint32_t value, uint8_t ifTrue = 0, uint8_t ifFalse = 0) {
    code_.push_back({static_cast<uint16_t>(code), ifTrue, ifFalse, value});
  }

  void loadMetadata(int field) { add(BPF_LD | BPF_W | BPF_ABS, static_cast<uint32_t>(SKF_AD_OFF + field)); }

  // Runs what `body` adds only if register A is `value`. The body must end the program.
  template <typename Body>
  void when(uint32_t value, Body body) {
    add(BPF_JMP | BPF_JEQ | BPF_K, value, 1, 0);
    add(BPF_JMP | BPF_JA, 0);
    const size_t start = code_.size();
    body();
    code_[start - 1].k = static_cast<uint32_t>(code_.size() - start);
  }

  // This computes `bucketOf`, finds that bucket's word of the set, and tests its bit.
  void acceptBuckets(const BucketSet& buckets, uint32_t base) {
    add(BPF_LD | BPF_H | BPF_IND, base);
    add(BPF_ALU | BPF_MUL | BPF_K, kBucketMultiplier);
    add(BPF_ALU | BPF_RSH | BPF_K, kBucketShift);
    add(BPF_ST, 0);
    add(BPF_ALU | BPF_AND | BPF_K, 31);
    add(BPF_MISC | BPF_TAX, 0);
    add(BPF_LD | BPF_MEM, 0);
    add(BPF_ALU | BPF_RSH | BPF_K, 5);
    for (uint32_t word = 0; word < BucketSet::kWords; word++) {
      add(BPF_JMP | BPF_JEQ | BPF_K, word, 0, 2);
      add(BPF_LD | BPF_IMM, buckets.words[word]);
      add(BPF_JMP | BPF_JA, 3 * (BucketSet::kWords - 1 - word));
    }
    add(BPF_ALU | BPF_RSH | BPF_X, 0);
    add(BPF_JMP | BPF_JSET | BPF_K, 1, 0, 1);
    add(BPF_RET | BPF_K, kWholePacket);
    drop();
  }

  void acceptPorts(const PortFilter& ports, bool v4, uint32_t base) {
    add(BPF_LD | BPF_H | BPF_IND, base + kDestinationPortAt);
    for (const PortShare& share : std::span(ports.shares).first(std::min(ports.shares.size(), kMaxShares))) {
      if (share.v4 == v4) when(share.port, [&] { acceptBuckets(share.buckets, base); });
    }
    for (const PortRange& range : ports.ranges) {
      add(BPF_JMP | BPF_JGE | BPF_K, range.first, 0, 2);
      add(BPF_JMP | BPF_JGT | BPF_K, range.last, 1, 0);
      add(BPF_RET | BPF_K, kWholePacket);
    }
    drop();
  }

  void acceptIcmpErrors(bool v4, uint32_t base) {
    add(BPF_LD | BPF_B | BPF_IND, base);
    for (uint32_t type = 0; type <= UINT8_MAX; type++) {
      if (isIcmpError(static_cast<uint8_t>(type), v4))
        when(type, [&] { add(BPF_RET | BPF_K, kWholePacket); });
    }
    drop();
  }

  // If register A names an IPv6 extension header, this moves X past it, and loads the next one's type.
  void skipExtensionHeader(uint32_t base) {
    add(BPF_JMP | BPF_JEQ | BPF_K, kHopByHop, 3, 0);
    add(BPF_JMP | BPF_JEQ | BPF_K, kRouting, 2, 0);
    add(BPF_JMP | BPF_JEQ | BPF_K, kFragment, 1, 0);
    add(BPF_JMP | BPF_JEQ | BPF_K, kDestinationOptions, 0, 8);
    add(BPF_LD | BPF_B | BPF_IND, base);
    add(BPF_ST, 0);
    // The second byte is the length in units of 8 bytes, less one (RFC 8200 4).
    add(BPF_LD | BPF_B | BPF_IND, base + 1);
    add(BPF_ALU | BPF_ADD | BPF_K, 1);
    add(BPF_ALU | BPF_LSH | BPF_K, 3);
    add(BPF_ALU | BPF_ADD | BPF_X, 0);
    add(BPF_MISC | BPF_TAX, 0);
    add(BPF_LD | BPF_MEM, 0);
  }

  void drop() { add(BPF_RET | BPF_K, 0); }

  bool attach(const Socket& socket) {
    const sock_fprog program{static_cast<uint16_t>(code_.size()), code_.data()};
    return setsockopt(socket.fd(), SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
  }

 private:
  std::vector<sock_filter> code_;
};

}  // namespace

PortRanges coverPorts(const std::vector<uint16_t>& sortedPorts) {
  if (sortedPorts.empty()) return {};
  // The value i in `cuts` means that a range ends at sortedPorts[i].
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

  PortRanges ranges;
  size_t first = 0;
  for (size_t cut : cuts) {
    ranges.push_back({sortedPorts[first], sortedPorts[cut]});
    first = cut + 1;
  }
  return ranges;
}

bool attachDropFilter(const Socket& socket) {
  Program program;
  program.drop();
  return program.attach(socket);
}

bool attachRawFilter(const Socket& socket, const PortFilter& ports, uint32_t exceptInterface) {
  Program program;
  if (exceptInterface != 0) {
    program.loadMetadata(SKF_AD_IFINDEX);
    program.when(exceptInterface, [&] { program.drop(); });
  }
  // A raw IPv4 socket sees the IP header; a raw IPv6 socket starts after it.
  const bool v4 = socket.family() == AF_INET;
  program.add(v4 ? BPF_LDX | BPF_B | BPF_MSH : BPF_LDX | BPF_IMM, 0);
  socket.protocol() == IPPROTO_TCP ? program.acceptPorts(ports, v4, 0) : program.acceptIcmpErrors(v4, 0);
  return program.attach(socket);
}

bool attachFrameFilter(const Socket& socket, uint32_t interfaceIndex, const PortFilter& ports) {
  Program program;
  const auto acceptFamily = [&](bool v4) {
    program.add(v4 ? BPF_LDX | BPF_B | BPF_MSH : BPF_LDX | BPF_IMM, v4 ? ETH_HLEN : 40);
    program.add(BPF_LD | BPF_B | BPF_ABS, ETH_HLEN + (v4 ? 9 : 6));
    for (int i = 0; !v4 && i < kMaxExtensionHeaders; i++) program.skipExtensionHeader(ETH_HLEN);
    program.when(kProtocolTcp, [&] { program.acceptPorts(ports, v4, ETH_HLEN); });
    program.when(v4 ? kProtocolIcmp : kProtocolIcmpV6, [&] { program.acceptIcmpErrors(v4, ETH_HLEN); });
    program.drop();
  };
  // The socket also sees frames for VLANs on top of the interface, and for other hosts. The filter drops
  // both.
  program.loadMetadata(SKF_AD_IFINDEX);
  program.add(BPF_JMP | BPF_JEQ | BPF_K, interfaceIndex, 1, 0);
  program.drop();
  program.loadMetadata(SKF_AD_PKTTYPE);
  program.when(PACKET_HOST, [&] {
    program.loadMetadata(SKF_AD_PROTOCOL);
    program.when(ETH_P_IP, [&] { acceptFamily(true); });
    program.when(ETH_P_IPV6, [&] { acceptFamily(false); });
    program.drop();
  });
  program.drop();
  return program.attach(socket);
}

}  // namespace widetcp

// Interfaces and Neighbours cache what the kernel says of its devices, and of the hosts next to them.
#pragma once

#include <map>

#include "kernel/netlink.h"

namespace widetcp {

using MacAddress = std::array<uint8_t, 6>;

struct Interface {
  uint32_t mtu = 0;
  bool isLoopback = false;
  bool isEthernet = false;
  // This is false on a device, such as a tunnel, that needs neither ARP nor Neighbor Discovery.
  bool resolvesNeighbours = false;
  uint8_t v6HopLimit = 0;
  uint32_t v6Mtu = 0;
  MacAddress address{};
};

// Ordinary receive offload puts the pseudo-header sum in a merged segment's checksum field. These kinds,
// which are the features rx-gro-list and rx-lro, may leave the first segment's checksum there.
struct Merging {
  bool leavesStaleChecksums = false;
  // No longer packet can have come over a wire in one piece.
  uint32_t largestMtu = 0;
};

class Interfaces {
 public:
  explicit Interfaces(Netlink& netlink) : netlink_(netlink) {}

  // An interface that does not exist has an MTU of zero.
  const Interface& find(uint32_t index);
  Merging merging();
  void forget();
  void forgetSettings() { entries_.clear(); }

 private:
  Netlink& netlink_;
  std::map<uint32_t, Interface> entries_;
  std::optional<Merging> merging_;
};

// The neighbour that a packet is handed to: a gateway, or the destination itself.
struct NextHop {
  uint32_t interface = 0;
  Address address;

  bool operator==(const NextHop&) const = default;
  bool operator<(const NextHop& other) const { return std::memcmp(this, &other, sizeof other) < 0; }
};

struct Neighbour {
  // These are NUD_ bits, or zero if the kernel has no entry.
  uint16_t state = 0;
  std::optional<MacAddress> address;
};

class Neighbours {
 public:
  explicit Neighbours(Netlink& netlink) : netlink_(netlink) {}

  // A stale neighbour is reported as stale only once. The caller should then send through the IP layer, which
  // makes the kernel check it.
  Neighbour find(const NextHop& hop);
  // Has the kernel look for a neighbour without sending it a packet. Returns an errno, or zero.
  int resolve(const NextHop& hop);
  void forget(const NextHop& hop) { resolved_.erase(hop); }
  void forget() { resolved_.clear(); }

  // Returns the neighbour that a notification is about.
  static NextHop subjectOf(const NetlinkMessage& message);

 private:
  Netlink& netlink_;
  // The kernel does not announce that it has begun to resolve a neighbour, so only resolved ones are cached.
  // Its own table bounds their number.
  std::map<NextHop, MacAddress> resolved_;
};

// Reads an attribute that holds an IPv4 or IPv6 address.
std::optional<Address> addressIn(Bytes bytes);

}  // namespace widetcp

// PacketLink writes its own Ethernet headers, so it needs each next hop's address. NextHops reads those from
// the kernel's route and neighbour tables over netlink, and caches them.
#pragma once

#include <chrono>
#include <map>
#include <optional>
#include <string>

#include "link/socket.h"

namespace widetcp {

class NextHops {
 public:
  // These are the destination and source MAC addresses, in the order of an Ethernet header.
  using LinkAddresses = std::array<uint8_t, 12>;

  // Returns an errno, or zero. The interface must have Ethernet headers.
  int open(const std::string& interface);

  uint32_t interfaceIndex() const { return interfaceIndex_; }
  bool isLoopback() const { return loopback_; }

  // Returns the next hop's IP address, or nothing unless the path leaves by our interface.
  std::optional<Address> gatewayOf(const Path& path);

  // Returns the MAC addresses for `path`. If it returns nothing, the packet should go through the kernel's IP
  // layer, which will then resolve the neighbour or check that it is still reachable.
  std::optional<LinkAddresses> find(const Path& path);

 private:
  struct Entry {
    std::optional<LinkAddresses> addresses;
    std::chrono::steady_clock::time_point expiresAt;
  };

  // Reads the entry again from the kernel's tables. Returns true if the neighbour is unknown or stale, so
  // that the kernel should check it.
  bool refresh(const Path& path, Entry& entry);
  std::optional<sockaddr> hardwareAddress() const;

  Socket netlink_;
  std::string interface_;
  uint32_t interfaceIndex_ = 0;
  bool loopback_ = false;
  // The cache is keyed by local and remote address, since a route may depend on both.
  std::map<std::pair<std::array<uint32_t, 4>, std::array<uint32_t, 4>>, Entry> entries_;
};

}  // namespace widetcp

// Ethernet addresses from the kernel's route and neighbour tables, read over netlink.
#pragma once

#include <chrono>
#include <map>
#include <optional>
#include <string>

#include "link/socket.h"

namespace widetcp {

class NextHops {
 public:
  // The destination and then the source, as they begin a frame.
  using LinkAddresses = std::array<uint8_t, 12>;

  // Returns an errno, or zero. The interface must have Ethernet headers.
  int open(const std::string& interface);

  uint32_t interfaceIndex() const { return interfaceIndex_; }
  bool isLoopback() const { return loopback_; }

  // The next hop's IP address, if the path leaves by our interface.
  std::optional<Address> gatewayOf(const Path& path);

  // Nothing means that this packet should go through the kernel's IP layer, which will then resolve the
  // neighbour or check that it is still there.
  std::optional<LinkAddresses> find(const Path& path);

 private:
  struct Entry {
    std::optional<LinkAddresses> addresses;
    std::chrono::steady_clock::time_point expiresAt;
  };

  // Returns whether the kernel should check the neighbour.
  bool refresh(const Path& path, Entry& entry);
  std::optional<sockaddr> hardwareAddress() const;

  Socket netlink_;
  std::string interface_;
  uint32_t interfaceIndex_ = 0;
  bool loopback_ = false;
  // By local and remote address.
  std::map<std::pair<std::array<uint32_t, 4>, std::array<uint32_t, 4>>, Entry> entries_;
};

}  // namespace widetcp

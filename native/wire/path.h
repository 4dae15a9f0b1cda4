// An Address is an IPv6 address, or an IPv4 address in mapped form (::ffff:a.b.c.d). A Path is the pair of
// addresses and ports that identifies a flow.
#pragma once

#include <array>
#include <cstring>

#include "layout.h"
#include "wire/bytes.h"

namespace widetcp {

struct Address {
  std::array<uint32_t, 4> words{};

  static Address v4(uint32_t value) { return {{0, 0, 0xffff, value}}; }
  static Address v6(const uint8_t* at) {
    return {{load32(at), load32(at + 4), load32(at + 8), load32(at + 12)}};
  }

  void storeV6(uint8_t* at) const {
    for (size_t i = 0; i < words.size(); i++) store32(at + 4 * i, words[i]);
  }

  bool isV4() const { return words[0] == 0 && words[1] == 0 && words[2] == 0xffff; }
  bool isUnspecified() const { return *this == Address{} || *this == v4(0); }
  bool isLoopback() const { return isV4() ? words[3] >> 24 == 127 : *this == Address{{0, 0, 0, 1}}; }
  bool isLinkLocal() const { return words[0] >> 22 == 0xfe80 >> 6; }

  // A broadcast, multicast or unspecified address cannot be an end of a connection (RFC 9293 3.9.2.3).
  bool isUnicast() const {
    if (isV4()) return words[3] != 0 && words[3] != 0xffffffff && words[3] >> 28 != 0xe;
    return !isUnspecified() && words[0] >> 24 != 0xff;
  }

  bool operator==(const Address&) const = default;
};

// A Path has the same layout as the PathField words of a shared row, so that it can be copied to and from
// one.
struct Path {
  Address local;
  Address remote;
  uint32_t ports = 0;
  uint32_t udpPort = 0;
  uint32_t scope = 0;

  static Path read(const uint32_t* row) {
    Path path;
    std::memcpy(static_cast<void*>(&path), row, sizeof path);
    return path;
  }
  void write(uint32_t* row) const { std::memcpy(row, this, sizeof *this); }

  uint16_t localPort() const { return static_cast<uint16_t>(ports >> 16); }
  uint16_t remotePort() const { return static_cast<uint16_t>(ports); }

  bool needsScope() const { return local.isLinkLocal() || remote.isLinkLocal(); }

  bool operator==(const Path&) const = default;
  bool operator<(const Path& other) const { return std::memcmp(this, &other, sizeof other) < 0; }
};

static_assert(sizeof(Path) == 4 * PathField::Words);
static_assert(offsetof(Path, remote) == 4 * PathField::Remote);
static_assert(offsetof(Path, ports) == 4 * PathField::Ports);
static_assert(offsetof(Path, udpPort) == 4 * PathField::UdpPort);
static_assert(offsetof(Path, scope) == 4 * PathField::Scope);

}  // namespace widetcp

// This file wraps the kernel's socket descriptors and socket addresses. A function that returns an int for
// failure returns an errno, or zero.
#pragma once

#include <linux/if_packet.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <utility>

#include "wire/path.h"

namespace widetcp {

class Socket {
 public:
  Socket() = default;
  Socket(int family, int type, int protocol)
      : fd_(socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol)),
        family_(family),
        protocol_(protocol) {}
  // Takes over another kind of descriptor that can be polled or read.
  explicit Socket(int fd) : fd_(fd) {}
  Socket(Socket&& other) noexcept { *this = std::move(other); }
  Socket& operator=(Socket&& other) noexcept {
    std::swap(fd_, other.fd_);
    std::swap(family_, other.family_);
    std::swap(protocol_, other.protocol_);
    return *this;
  }
  ~Socket() {
    if (isOpen()) close(fd_);
  }

  bool isOpen() const { return fd_ >= 0; }
  int fd() const { return fd_; }
  int family() const { return family_; }
  int protocol() const { return protocol_; }

  bool set(int level, int name, int value) const {
    return setsockopt(fd_, level, name, &value, sizeof value) == 0;
  }

  bool isReadable() const {
    pollfd request{fd_, POLLIN, 0};
    return poll(&request, 1, 0) > 0;
  }

  // Returns zero if the option cannot be read.
  int get(int level, int name) const {
    int value = 0;
    socklen_t length = sizeof value;
    return getsockopt(fd_, level, name, &value, &length) == 0 ? value : 0;
  }

  // Every connection of a stack shares the socket, so this asks for buffers as large as the host allows.
  void enlargeBuffers() const;

 private:
  int fd_ = -1;
  int family_ = AF_UNSPEC;
  int protocol_ = 0;
};

// The owner of a socket uses this interface to have the event loop poll it, so that it need not know libuv.
class SocketWatcher {
 public:
  virtual void watch(const Socket& socket) = 0;
  virtual void unwatch(const Socket& socket) = 0;

 protected:
  ~SocketWatcher() = default;
};

union SocketAddress {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;
  sockaddr_ll link;

  static SocketAddress of(int family, const Address& address, uint16_t port, uint32_t scope);
  static SocketAddress ofInterface(uint32_t index, uint16_t etherType);

  socklen_t length() const {
    if (any.sa_family == AF_PACKET) return sizeof link;
    return any.sa_family == AF_INET ? sizeof v4 : sizeof v6;
  }
  Address address() const;
  uint16_t port() const { return ntohs(any.sa_family == AF_INET ? v4.sin_port : v6.sin6_port); }
  uint32_t scope() const { return any.sa_family == AF_INET ? 0 : v6.sin6_scope_id; }
};

inline int familyOf(const Address& address) { return address.isV4() ? AF_INET : AF_INET6; }

// Connects a UDP socket, which sends nothing, to learn the MTU toward `path.remote`, and `path.local` if it
// is unspecified. This works without netlink and allows for IPsec's headers, but misses routing rules for
// TCP.
int probeRoute(Path& path, uint32_t& mtu);

// Returns zero if the host has this address, or else the errno from binding to it.
int checkLocalAddress(const Address& address, uint32_t scope);

}  // namespace widetcp

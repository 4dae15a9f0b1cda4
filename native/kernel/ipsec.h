// IpsecPolicies reads the kernel's Security Policy Database (RFC 4301 4.4.1), and says what it demands of a
// TCP flow. Reading it needs CAP_NET_ADMIN.
#pragma once

#include <linux/xfrm.h>

#include <vector>

#include "kernel/netlink.h"

namespace widetcp {

// Each value is a stronger limit than the one before it.
enum class IpsecVerdict : uint8_t {
  kNone,
  // The flow must pass through the IP layer, which will protect it or check it.
  kProtected,
  // The policy discards the flow, or selects it by port. The kernel finds the policy for a raw socket's
  // packet without its ports, and so would apply another policy, or none.
  kForbidden,
};

class IpsecPolicies {
 public:
  explicit IpsecPolicies(std::function<bool(const Netlink&)> watch) : watch_(std::move(watch)) {}

  // Reads the policies, and follows them from then on. The process may later lose the privilege to read them,
  // but it is still told of each change.
  void open();
  bool isVisible() const { return isVisible_; }
  // Returns true if there is no policy, or none that we can see.
  bool isEmpty() const { return policies_.empty(); }
  IpsecVerdict verdictFor(const Path& path, uint32_t interface) const;

  // Returns true if the policies have changed.
  bool readNotifications();

 private:
  struct Policy {
    xfrm_selector selector;
    uint32_t priority;
    bool isOutbound;
    bool discards;
    bool protects;
    // This is the kernel's number for the policy, or zero for a default one.
    uint32_t index = 0;
  };

  void load();
  static void add(const NetlinkMessage& message, std::vector<Policy>& policies);
  void apply(const NetlinkMessage& notification);
  // Returns the policy that applies, or null if the packet may bypass IPsec.
  const Policy* match(const Path& path, uint32_t interface, bool isOutbound) const;

  std::function<bool(const Netlink&)> watch_;
  Netlink notifications_;
  Netlink requests_;
  std::vector<Policy> policies_;
  bool isWatched_ = false;
  bool isVisible_ = false;
};

}  // namespace widetcp

#include "kernel/ipsec.h"

#include <bit>

namespace widetcp {
namespace {

// These are XFRM_MSG_GETDEFAULT and its reply, which the headers have only since Linux 5.16.
constexpr int kGetDefaultPolicy = 40;
struct DefaultPolicy {
  static constexpr uint8_t kBlock = 1;
  uint8_t in;
  uint8_t forward;
  uint8_t out;
};

bool hasPrefix(const Address& address, const xfrm_address_t& prefix, size_t bits) {
  uint8_t own[16];
  address.storeV6(own);
  const uint8_t* bytes = address.isV4() ? own + 12 : own;
  const auto* wanted = reinterpret_cast<const uint8_t*>(&prefix);
  for (size_t bit = 0; bit < std::min<size_t>(bits, address.isV4() ? 32 : 128); bit++) {
    if (((bytes[bit / 8] ^ wanted[bit / 8]) & 0x80 >> bit % 8) != 0) return false;
  }
  return true;
}

// The path's local end is the packet's source.
bool selects(const xfrm_selector& selector, const Path& path, uint32_t interface) {
  return (selector.family == AF_UNSPEC || selector.family == familyOf(path.remote)) &&
         (selector.proto == 0 || selector.proto == IPPROTO_TCP) &&
         (selector.ifindex == 0 || selector.ifindex == static_cast<int>(interface)) &&
         ((htons(path.localPort()) ^ selector.sport) & selector.sport_mask) == 0 &&
         ((htons(path.remotePort()) ^ selector.dport) & selector.dport_mask) == 0 &&
         hasPrefix(path.local, selector.saddr, selector.prefixlen_s) &&
         hasPrefix(path.remote, selector.daddr, selector.prefixlen_d);
}

}  // namespace

// The subscription comes first, so that no change can fall between it and the dump.
void IpsecPolicies::open() {
  notifications_ = Netlink(NETLINK_XFRM);
  requests_ = Netlink(NETLINK_XFRM);
  isWatched_ = notifications_.subscribe(XFRMNLGRP_POLICY) && notifications_.subscribe(XFRMNLGRP_EXPIRE) &&
               watch_(notifications_);
  load();
}

IpsecVerdict IpsecPolicies::verdictFor(const Path& path, uint32_t interface) const {
  if (isEmpty()) return IpsecVerdict::kNone;
  const Policy* outbound = match(path, interface, true);
  const Policy* withoutPorts = match({path.local, path.remote}, interface, true);
  if (outbound != withoutPorts || (outbound != nullptr && outbound->discards))
    return IpsecVerdict::kForbidden;
  const Policy* inbound = match({path.remote, path.local, std::rotl(path.ports, 16)}, interface, false);
  return outbound != nullptr || inbound != nullptr ? IpsecVerdict::kProtected : IpsecVerdict::kNone;
}

bool IpsecPolicies::readNotifications() {
  if (!isWatched_) return false;
  bool hasChanged = false;
  const bool isComplete = notifications_.readNotifications([&](const NetlinkMessage& message) {
    // The group for expiry also reports on security associations, which do not concern us.
    if (message.type == XFRM_MSG_EXPIRE) return;
    hasChanged = true;
    apply(message);
  });
  if (hasChanged || !isComplete) load();
  return hasChanged || !isComplete;
}

// This keeps the list right, or errs toward more policies, in case it cannot be read again.
void IpsecPolicies::apply(const NetlinkMessage& notification) {
  const auto remove = [&](const xfrm_userpolicy_info& old) {
    std::erase_if(policies_,
                  [&](const Policy& policy) { return old.index != 0 && policy.index == old.index; });
  };
  if (notification.type == XFRM_MSG_NEWPOLICY || notification.type == XFRM_MSG_UPDPOLICY) {
    remove(notification.body<xfrm_userpolicy_info>());
    add(notification, policies_);
  } else if (notification.type == XFRM_MSG_DELPOLICY) {
    const Bytes old = notification.attributes<xfrm_userpolicy_id>().find(XFRMA_POLICY);
    remove(valueIn<xfrm_userpolicy_info>(old).value_or(xfrm_userpolicy_info{}));
  } else if (notification.type == XFRM_MSG_FLUSHPOLICY) {
    std::erase_if(policies_, [](const Policy& policy) { return policy.index != 0; });
  } else if (notification.type == kGetDefaultPolicy) {
    const auto defaults = notification.body<DefaultPolicy>();
    std::erase_if(policies_, [](const Policy& policy) { return policy.index == 0; });
    if (defaults.out == DefaultPolicy::kBlock) policies_.push_back({{}, UINT32_MAX, true, true, false});
    if (defaults.in == DefaultPolicy::kBlock) policies_.push_back({{}, UINT32_MAX, false, true, false});
  }
}

void IpsecPolicies::load() {
  std::vector<Policy> policies;
  NetlinkRequest dump(XFRM_MSG_GETPOLICY, xfrm_userpolicy_id{}, NLM_F_DUMP);
  const int error = requests_.ask(dump, [&](const NetlinkMessage& message) { add(message, policies); });
  // A kernel that lacks the protocol has no IPsec.
  isVisible_ = error == EPROTONOSUPPORT || (error == 0 && isWatched_);
  if (error != 0) return;
  policies_ = std::move(policies);
  NetlinkRequest request(kGetDefaultPolicy, DefaultPolicy{});
  requests_.ask(request, [&](const NetlinkMessage& reply) { apply(reply); });
}

void IpsecPolicies::add(const NetlinkMessage& message, std::vector<Policy>& policies) {
  const auto policy = message.body<xfrm_userpolicy_info>();
  const Attributes attributes = message.attributes<xfrm_userpolicy_info>();
  // Only the firewall could mark our packets, and the kernel then finds the policy again, with the ports. A
  // policy with an interface ID applies only on an XFRM interface, which sends nothing in the clear.
  const auto mark = valueIn<xfrm_mark>(attributes.find(XFRMA_MARK)).value_or(xfrm_mark{});
  if (policy.dir > XFRM_POLICY_OUT || (mark.v & mark.m) != 0 || attributes.number(XFRMA_IF_ID) != 0) return;
  policies.push_back({policy.sel, policy.priority, policy.dir == XFRM_POLICY_OUT,
                      policy.action == XFRM_POLICY_BLOCK, !attributes.find(XFRMA_TMPL).empty(),
                      policy.index});
}

// The lowest number has the highest priority. Of two with the same, the stricter is assumed to win.
const IpsecPolicies::Policy* IpsecPolicies::match(const Path& path, uint32_t interface,
                                                  bool isOutbound) const {
  const Policy* best = nullptr;
  const auto bypasses = [](const Policy& policy) { return !policy.discards && !policy.protects; };
  for (const Policy& policy : policies_) {
    if (policy.isOutbound != isOutbound || !selects(policy.selector, path, interface)) continue;
    if (best == nullptr || policy.priority < best->priority ||
        (policy.priority == best->priority && bypasses(*best)))
      best = &policy;
  }
  return best != nullptr && !bypasses(*best) ? best : nullptr;
}

}  // namespace widetcp

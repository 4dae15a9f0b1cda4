#include "kernel/firewall.h"

#include <fcntl.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nf_conntrack_common.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nf_tables_compat.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_conntrack.h>

namespace widetcp {
namespace {

constexpr auto kProcLifetime = std::chrono::milliseconds(100);
constexpr size_t kLargeRuleSet = 1000;
// After reading a large rule set, we wait this many times as long as that took.
constexpr int kRestFactor = 100;

// Returns the first character of a file, zero if it is empty or absent, or nothing if we may not read it.
std::optional<char> firstCharacterOf(const char* name) {
  const Socket file(::open(name, O_RDONLY | O_CLOEXEC));
  if (!file.isOpen()) return errno == ENOENT ? std::optional<char>(0) : std::nullopt;
  char first = 0;
  return read(file.fd(), &first, 1) >= 0 ? std::optional(first) : std::nullopt;
}

// A file that cannot be read, for want of a descriptor, is assumed to.
bool holdsPositiveNumber(const char* name) { return firstCharacterOf(name).value_or('1') > '0'; }

// A table of legacy iptables exists from its first use. Its rules are not read, so the worst is assumed.
FirewallRules readIptables() {
  FirewallRules rules = FirewallRules::kNone;
  for (const char* name : {"/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"}) {
    const auto first = firstCharacterOf(name);
    if (!first) return FirewallRules::kInvisible;
    if (*first != 0) rules = FirewallRules::kRejecting;
  }
  return rules;
}

// The chains of the other families hang on devices, so a packet socket's frames pass through them too.
bool isOfIpLayer(const NetlinkMessage& message) {
  const int family = message.body<nfgenmsg>().nfgen_family;
  return family == NFPROTO_INET || family == NFPROTO_IPV4 || family == NFPROTO_IPV6;
}

bool rejects(const Attributes& rule) {
  bool found = false;
  rule.nested(NFTA_RULE_EXPRESSIONS).forEach([&](uint16_t /*type*/, Bytes bytes) {
    const Attributes expression(bytes);
    const std::string_view name = expression.text(NFTA_EXPR_NAME);
    // iptables-nft wraps its own extensions in an expression named "target".
    found = found || name == "reject" ||
            (name == "target" && expression.nested(NFTA_EXPR_DATA).text(NFTA_TARGET_NAME) == "REJECT");
  });
  return found;
}

}  // namespace

// The subscription comes first, so that no change can fall between it and the dump.
void Firewall::open() {
  notifications_ = Netlink(NETLINK_NETFILTER);
  requests_ = Netlink(NETLINK_NETFILTER);
  isWatched_ = notifications_.subscribe(NFNLGRP_NFTABLES) && watch_(notifications_);
  haveRulesChanged_ = true;
}

FirewallRules Firewall::rules() {
  if (haveRulesChanged_ && (!nextReadAt_ || std::chrono::steady_clock::now() >= *nextReadAt_)) {
    haveRulesChanged_ = false;
    nftables_ = readNftables();
  }
  if (nftables_ == FirewallRules::kInvisible) return nftables_;
  if (const Time now = std::chrono::steady_clock::now(); now >= iptablesExpireAt_) {
    iptables_ = readIptables();
    iptablesExpireAt_ = now + kProcLifetime;
  }
  return std::max(nftables_, iptables_);
}

bool Firewall::tracksConnections() {
  if (const Time now = std::chrono::steady_clock::now(); now >= trackingExpiresAt_) {
    tracksConnections_ = holdsPositiveNumber("/proc/sys/net/netfilter/nf_conntrack_count");
    trackingExpiresAt_ = now + kProcLifetime;
  }
  return tracksConnections_;
}

int Firewall::ownerOf(const Path& path) {
  if (rules() == FirewallRules::kNone || !tracksConnections()) return SegmentOwner::Us;
  const bool v4 = path.remote.isV4();
  NetlinkRequest request(NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET,
                         nfgenmsg{static_cast<uint8_t>(familyOf(path.remote)), NFNETLINK_V0, 0});
  // The kernel finds an entry by the tuple of either direction.
  request.nest(CTA_TUPLE_ORIG, [&] {
    request.nest(CTA_TUPLE_IP, [&] {
      request.add(v4 ? CTA_IP_V4_SRC : CTA_IP_V6_SRC, path.remote);
      request.add(v4 ? CTA_IP_V4_DST : CTA_IP_V6_DST, path.local);
    });
    request.nest(CTA_TUPLE_PROTO, [&] {
      request.add(CTA_PROTO_NUM, uint8_t{IPPROTO_TCP});
      request.add(CTA_PROTO_SRC_PORT, htons(path.remotePort()));
      request.add(CTA_PROTO_DST_PORT, htons(path.localPort()));
    });
  });
  uint32_t status = 0;
  const int error = requests_.ask(request, [&](const NetlinkMessage& reply) {
    status = ntohl(reply.attributes<nfgenmsg>().number(CTA_STATUS));
  });
  if ((status & IPS_NAT_MASK) != 0) return SegmentOwner::Nat;
  if (error == 0 || error == ENOENT || status != 0) return SegmentOwner::Us;
  const bool forwards =
      holdsPositiveNumber(v4 ? "/proc/sys/net/ipv4/ip_forward" : "/proc/sys/net/ipv6/conf/all/forwarding");
  return forwards ? SegmentOwner::Unknown : SegmentOwner::Us;
}

void Firewall::readNotifications() {
  if (!isWatched_) return;
  const bool isComplete = notifications_.readNotifications([&](const NetlinkMessage& message) {
    // The elements of sets may change many times a second, and the rules stay the same.
    const int type = NFNL_MSG_TYPE(message.type);
    if (type != NFT_MSG_NEWSETELEM && type != NFT_MSG_DELSETELEM && isOfIpLayer(message))
      haveRulesChanged_ = true;
  });
  if (!isComplete) haveRulesChanged_ = true;
}

FirewallRules Firewall::readNftables() {
  const Time start = std::chrono::steady_clock::now();
  size_t count = 0;
  FirewallRules rules = FirewallRules::kNone;
  const auto dump = [&](int type, const auto& weigh) {
    NetlinkRequest request(NFNL_SUBSYS_NFTABLES << 8 | type, nfgenmsg{}, NLM_F_DUMP);
    return requests_.ask(request, [&](const NetlinkMessage& message) {
      count++;
      if (isOfIpLayer(message)) rules = std::max(rules, weigh(message.attributes<nfgenmsg>()));
    });
  };
  int error = dump(NFT_MSG_GETCHAIN, [](const Attributes& chain) {
    const auto policy = valueIn<uint32_t>(chain.find(NFTA_CHAIN_POLICY));
    return policy && ntohl(*policy) != NF_ACCEPT ? FirewallRules::kSome : FirewallRules::kNone;
  });
  if (error == 0) {
    error = dump(NFT_MSG_GETRULE, [](const Attributes& rule) {
      return rejects(rule) ? FirewallRules::kRejecting : FirewallRules::kSome;
    });
  }
  const Time now = std::chrono::steady_clock::now();
  const bool isLarge = count > kLargeRuleSet && rules != FirewallRules::kNone;
  nextReadAt_ = isLarge ? std::optional(now + kRestFactor * (now - start)) : std::nullopt;
  // The first error means a kernel without netfilter's netlink, and the second one without nftables.
  if (error == EPROTONOSUPPORT || (error == EINVAL && isWatched_)) return FirewallRules::kNone;
  return error == 0 && isWatched_ ? rules : FirewallRules::kInvisible;
}

}  // namespace widetcp

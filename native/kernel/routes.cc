#include "kernel/routes.h"

#include <linux/fib_rules.h>
#include <linux/rtnetlink.h>

#include "wire/ip.h"
#include "wire/tcp.h"

namespace widetcp {
namespace {

// Peers choose the addresses that are looked up, so each cache starts again when it has this many.
constexpr size_t kMaxEntries = 65536;
constexpr uint32_t kMaxPacketBytes = 65535;
// The kernel gives a route's remaining lifetime in hundredths of a second.
using ClockTicks = std::chrono::duration<int32_t, std::centi>;

Address gatewayOr(const Address& destination, const Attributes& route) {
  // An IPv4 route may have an IPv6 gateway, which RTA_VIA gives after an address family.
  const Bytes via = route.find(RTA_VIA);
  return addressIn(via.size() > sizeof(rtvia) ? via.subspan(sizeof(rtvia)) : route.find(RTA_GATEWAY))
      .value_or(destination);
}

}  // namespace

const Route& Routes::find(const Path& path, uint8_t typeOfService) {
  const Key key = keyFor(path, typeOfService);
  if (latest_ == nullptr || std::memcmp(&latest_->first, &key, sizeof key) != 0) {
    if (entries_.size() >= kMaxEntries) entries_.clear();
    const auto [entry, isNew] = entries_.try_emplace(key);
    if (isNew) entry->second = resolve(key);
    latest_ = &*entry;
  }
  Entry& entry = latest_->second;
  if (entry.expiresAt && std::chrono::steady_clock::now() >= *entry.expiresAt) entry = resolve(key);
  return entry.route;
}

bool Routes::isLocal(const Address& address, uint32_t scope) {
  if (localAddresses_.size() >= kMaxEntries) localAddresses_.clear();
  const uint32_t zone = address.isLinkLocal() ? scope : 0;
  const auto [entry, isNew] = localAddresses_.try_emplace({zone, address});
  if (isNew) entry->second = ask({{Address{}, address, 0, 0, zone}, 0}).route.isLocal;
  return entry->second;
}

bool Routes::portsMatter() { return rulesUsePorts() || (udpPort_ == 0 && !ipsec_.isEmpty()); }

void Routes::forget() {
  entries_.clear();
  localAddresses_.clear();
  latest_ = nullptr;
}

void Routes::forget(const Path& path) {
  entries_.erase(keyFor(path, 0));
  // A new connection asks before it has a local address or port.
  entries_.erase(keyFor({path.local.isV4() ? Address::v4(0) : Address{}, path.remote, path.remotePort(),
                         path.udpPort, path.scope},
                        0));
  latest_ = nullptr;
}

Routes::Key Routes::keyFor(const Path& path, uint8_t typeOfService) {
  uint32_t ports = 0;
  if (portsMatter()) ports = udpPort_ != 0 ? uint32_t{udpPort_} << 16 | path.udpPort : path.ports;
  // The two ECN bits play no part in routing.
  return {{path.local, path.remote, ports, 0, path.scope}, typeOfService & ~3U};
}

// This follows the steps of the kernel's own `connect`: it chooses a source address, and then asks again.
Routes::Entry Routes::resolve(Key key) {
  Path& path = key.path;
  Entry entry;
  Route& route = entry.route;
  if (usesProbes_) {
    route.error = probeRoute(path, route.pathMtu);
    route.source = path.local;
    route.mtu = kMaxPacketBytes;
    route.pathMtu = std::min(route.pathMtu, route.mtu);
    entry.expiresAt = std::chrono::steady_clock::now() + std::chrono::seconds(1);
    return entry;
  }
  if (path.local.isV4() != path.remote.isV4() || (path.remote.isLinkLocal() && path.scope == 0))
    return {{.error = EINVAL}};
  if (path.local.isUnspecified()) {
    entry = ask(key);
    if (route.error != 0) return entry;
    path.local = route.source;
    if (path.needsScope() && path.scope == 0) path.scope = route.nextHop.interface;
  }
  if (!path.local.isUnicast() || !isLocal(path.local, path.scope)) return {{.error = EADDRNOTAVAIL}};
  entry = ask(key);
  if (route.error != 0) return entry;
  route.source = path.local;

  if (udpPort_ == 0) {
    // What stays on this host is never on a wire, and the kernel exempts most of it from IPsec.
    if (!route.isLocal) route.ipsec = ipsec_.verdictFor(path, route.nextHop.interface);
    if (rulesUsePorts()) allowForPortRules(key, route);
  }
  // Only a socket is told how much room IPsec takes.
  const bool mayHaveIpsec = udpPort_ != 0 || route.ipsec != IpsecVerdict::kNone || !ipsec_.isVisible();
  uint32_t probedMtu = 0;
  if (mayHaveIpsec && probeRoute(path, probedMtu) == 0) route.pathMtu = std::min(route.pathMtu, probedMtu);
  return entry;
}

// A raw socket can name a packet's next hop, and nothing else about its route.
void Routes::allowForPortRules(const Key& key, Route& route) {
  const Path& path = key.path;
  const Route usual = ask({{path.local, path.remote, 0, 0, path.scope}, key.typeOfService}).route;
  route.dependsOnPorts =
      usual.error != 0 || usual.nextHop != route.nextHop || usual.encapsulates != route.encapsulates;
  if (!route.dependsOnPorts) return;
  const NextHop& hop = route.nextHop;
  bool canName = !route.isLocal && !route.encapsulates && route.ipsec == IpsecVerdict::kNone &&
                 hop.address.isV4() == path.remote.isV4();
  // The kernel looks the next hop up in its turn, and must find it on the link. Given an interface, IPv4 says
  // that of any address.
  const bool v4 = hop.address.isV4();
  if (canName && (!v4 || hop.address != path.remote)) {
    const Route toHop = ask({{path.local, hop.address, 0, 0, v4 ? 0 : hop.interface}, 0}).route;
    canName = toHop.error == 0 && toHop.nextHop.address == hop.address;
  }
  if (!canName) route.error = LinkError::RoutingRule;
}

Routes::Entry Routes::ask(const Key& key) {
  Entry entry;
  Route& route = entry.route;
  const Address& remote = key.path.remote;
  NetlinkRequest request = requestFor(key);
  int type = RTN_UNSPEC;
  uint32_t routeMtu = 0;
  uint32_t advertisedMss = 0;
  route.error = netlink_.ask(request, [&](const NetlinkMessage& reply) {
    const Attributes attributes = reply.attributes<rtmsg>();
    const Attributes metrics = attributes.nested(RTA_METRICS);
    type = reply.body<rtmsg>().rtm_type;
    route.source = addressIn(attributes.find(RTA_PREFSRC)).value_or(Address{});
    route.nextHop = {attributes.number(RTA_OIF), gatewayOr(remote, attributes)};
    route.encapsulates = !attributes.find(RTA_ENCAP_TYPE).empty();
    route.hopLimit = static_cast<uint8_t>(metrics.number(RTAX_HOPLIMIT));
    routeMtu = metrics.number(RTAX_MTU);
    advertisedMss = metrics.number(RTAX_ADVMSS);
    const auto cache = valueIn<rta_cacheinfo>(attributes.find(RTA_CACHEINFO));
    if (cache && cache->rta_expires > 0)
      entry.expiresAt = std::chrono::steady_clock::now() + ClockTicks(cache->rta_expires);
  });
  // TCP has no use for a broadcast or multicast route.
  if (route.error == 0 && type != RTN_UNICAST && type != RTN_LOCAL) route.error = ENETUNREACH;
  if (route.error != 0) return entry;

  const Interface& interface = interfaces_.find(route.nextHop.interface);
  route.isLocal = type == RTN_LOCAL;
  route.mtu = std::min(interface.mtu, kMaxPacketBytes);
  if (!remote.isV4() && interface.v6Mtu != 0) route.mtu = std::min(route.mtu, interface.v6Mtu);
  route.pathMtu = routeMtu != 0 ? std::min(routeMtu, route.mtu) : route.mtu;
  // An MTU that expires came from ICMP, which the kernel does not check for a raw socket (RFC 5927 4.1). So
  // it is not forced on open connections.
  if (!entry.expiresAt) route.mtu = route.pathMtu;
  if (advertisedMss != 0)
    route.pathMtu =
        std::min<uint32_t>(route.pathMtu, advertisedMss + ipHeaderLength(remote) + kTcpHeaderBytes);
  if (route.hopLimit == 0)
    route.hopLimit =
        remote.isV4() ? static_cast<uint8_t>(sample_.get(IPPROTO_IP, IP_TTL)) : interface.v6HopLimit;
  return entry;
}

NetlinkRequest Routes::requestFor(const Key& key) const {
  const Path& path = key.path;
  const bool hasSource = !path.local.isUnspecified();
  rtmsg body{};
  body.rtm_family = static_cast<uint8_t>(familyOf(path.remote));
  body.rtm_dst_len = path.remote.isV4() ? 32 : 128;
  body.rtm_src_len = hasSource ? body.rtm_dst_len : 0;
  body.rtm_tos = static_cast<uint8_t>(key.typeOfService);
  NetlinkRequest request(RTM_GETROUTE, body);
  request.add(RTA_DST, path.remote);
  if (hasSource) request.add(RTA_SRC, path.local);
  if (const uint32_t interface = path.scope != 0 ? path.scope : boundInterface_)
    request.add(RTA_OIF, interface);
  if (mark_ != 0) request.add(RTA_MARK, mark_);
  request.add(RTA_IP_PROTO, static_cast<uint8_t>(udpPort_ != 0 ? IPPROTO_UDP : IPPROTO_TCP));
  if (path.localPort() != 0) request.add(RTA_SPORT, htons(path.localPort()));
  if (path.remotePort() != 0) request.add(RTA_DPORT, htons(path.remotePort()));
  return request;
}

bool Routes::rulesUsePorts() {
  if (rulesUsePorts_) return *rulesUsePorts_;
  bool found = false;
  NetlinkRequest request(RTM_GETRULE, fib_rule_hdr{}, NLM_F_DUMP);
  netlink_.ask(request, [&](const NetlinkMessage& rule) {
    const Attributes attributes = rule.attributes<fib_rule_hdr>();
    found = found || !attributes.find(FRA_SPORT_RANGE).empty() || !attributes.find(FRA_DPORT_RANGE).empty();
  });
  rulesUsePorts_ = found;
  return found;
}

}  // namespace widetcp

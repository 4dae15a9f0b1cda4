#include "kernel/netlink.h"

namespace widetcp {
namespace {

// The kernel puts no more than this in one datagram of a dump.
constexpr size_t kDatagramBytes = 32768;
// A storm of notifications must not hold the event loop.
constexpr size_t kMaxNotifications = 1024;

// Reads one datagram, and passes each of its messages to `visit`. Returns an errno, or zero.
int readDatagram(const Socket& socket, const std::function<void(const nlmsghdr&, Bytes payload)>& visit) {
  uint8_t datagram[kDatagramBytes];
  const ssize_t length = recv(socket.fd(), datagram, sizeof datagram, 0);
  if (length < 0) return errno;
  Bytes rest(datagram, static_cast<size_t>(length));
  while (const auto header = valueIn<nlmsghdr>(rest)) {
    if (header->nlmsg_len < sizeof(nlmsghdr) || header->nlmsg_len > rest.size()) return EMSGSIZE;
    visit(*header, rest.first(header->nlmsg_len).subspan(sizeof(nlmsghdr)));
    rest = rest.subspan(std::min<size_t>(NLMSG_ALIGN(header->nlmsg_len), rest.size()));
  }
  return 0;
}

}  // namespace

void Attributes::forEach(const std::function<void(uint16_t type, Bytes value)>& visit) const {
  Bytes rest = bytes_;
  while (const auto header = valueIn<nlattr>(rest)) {
    if (header->nla_len < sizeof(nlattr) || header->nla_len > rest.size()) return;
    visit(static_cast<uint16_t>(header->nla_type & NLA_TYPE_MASK),
          rest.first(header->nla_len).subspan(sizeof(nlattr)));
    rest = rest.subspan(std::min<size_t>(NLA_ALIGN(header->nla_len), rest.size()));
  }
}

Bytes Attributes::find(uint16_t type) const {
  Bytes found;
  forEach([&](uint16_t each, Bytes value) { found = each == type ? value : found; });
  return found;
}

std::string_view Attributes::text(uint16_t type) const {
  const Bytes value = find(type);
  const std::string_view text(reinterpret_cast<const char*>(value.data()), value.size());
  return text.substr(0, text.find('\0'));
}

void NetlinkRequest::add(uint16_t type, const Address& address) {
  uint8_t bytes[16];
  address.storeV6(bytes);
  address.isV4() ? add(type, bytes + 12, 4) : add(type, bytes, 16);
}

void NetlinkRequest::add(uint16_t type, const void* value, size_t length) {
  const nlattr header{static_cast<uint16_t>(sizeof(nlattr) + length), type};
  append(&header, sizeof header);
  append(value, length);
}

void NetlinkRequest::nest(uint16_t type, const std::function<void()>& fill) {
  const size_t start = length_;
  length_ += sizeof(nlattr);
  fill();
  const nlattr header{static_cast<uint16_t>(length_ - start), static_cast<uint16_t>(type | NLA_F_NESTED)};
  std::memcpy(&bytes_[start], &header, sizeof header);
}

Bytes NetlinkRequest::finish(uint32_t sequence) {
  const nlmsghdr header{static_cast<uint32_t>(length_), type_, flags_, sequence, 0};
  std::memcpy(bytes_.data(), &header, sizeof header);
  return Bytes(bytes_).first(length_);
}

void NetlinkRequest::append(const void* value, size_t length) {
  std::memcpy(&bytes_[length_], value, length);
  length_ += NLMSG_ALIGN(length);
}

Netlink::Netlink(int protocol) : socket_(AF_NETLINK, SOCK_RAW, protocol) {
  // A socket that is not bound gets no notifications.
  sockaddr_nl address{AF_NETLINK, 0, 0, 0};
  const bool ready =
      socket_.isOpen() && bind(socket_.fd(), reinterpret_cast<sockaddr*>(&address), sizeof address) == 0;
  openError_ = ready ? 0 : errno;
}

int Netlink::ask(NetlinkRequest& request, const Visit& visit) {
  if (openError_ != 0) return openError_;
  const Bytes bytes = request.finish(++sequence_);
  if (send(socket_.fd(), bytes.data(), bytes.size(), 0) < 0) return errno;
  std::optional<int> result;
  while (!result) {
    const int error = readDatagram(socket_, [&](const nlmsghdr& header, Bytes payload) {
      if (header.nlmsg_seq != sequence_) return;
      if (header.nlmsg_type == NLMSG_ERROR || header.nlmsg_type == NLMSG_DONE) {
        result = -valueIn<int>(payload).value_or(0);
        return;
      }
      visit({header.nlmsg_type, payload});
      if ((header.nlmsg_flags & NLM_F_MULTI) == 0) result = 0;
    });
    if (error != 0) return error;
  }
  return *result;
}

bool Netlink::readNotifications(const Visit& visit) const {
  bool isComplete = true;
  for (size_t i = 0; i < kMaxNotifications; i++) {
    const int error = readDatagram(socket_, [&](const nlmsghdr& header, Bytes payload) {
      visit({header.nlmsg_type, payload});
    });
    if (error == EAGAIN) return isComplete;
    if (error != 0) isComplete = false;
  }
  return false;
}

}  // namespace widetcp

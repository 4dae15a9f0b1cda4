#include "fastpath/segmenter.h"

#include <algorithm>
#include <utility>

#include "wire/checksum.h"
#include "wire/ip.h"

namespace widetcp {
namespace {

constexpr size_t kMaxSegmentBytes = 65535;
// A GSO segment must leave room for an IP header within the 16-bit length of an IP packet.
constexpr size_t kMaxGsoBytes = kMaxSegmentBytes - kMaxIpHeaderBytes;
constexpr size_t kHeaderArenaBytes = 2 * kMaxSegmentBytes;
constexpr size_t kBatchSegments = 256;
constexpr size_t kMaxParts = 1024;

bool within(size_t at, size_t length, size_t size) { return at <= size && length <= size - at; }

}  // namespace

Segmenter::Segmenter(const Shared& shared, SegmentSink& sink) : shared_(shared), sink_(sink) {
  headers_.reserve(kHeaderArenaBytes);
  parts_.reserve(kMaxParts);
}

bool Segmenter::run(size_t words) {
  if (words > shared_.commands.size()) return false;
  std::span<const uint32_t> rest = shared_.commands.first(words);
  while (rest.size() >= CommandField::Words) {
    const uint32_t* command = rest.data();
    const size_t pieceWords = size_t{command[CommandField::Pieces]} * PieceField::Words;
    const size_t optionsAt = command[CommandField::OptionsAt];
    const size_t optionsLength = command[CommandField::OptionsLength];
    const size_t headerLength = kTcpHeaderBytes + optionsLength;
    const size_t segmentSize = command[CommandField::SegmentSize];
    const bool valid = within(CommandField::Words, pieceWords, rest.size()) &&
                       within(optionsAt, optionsLength, shared_.commandOptions.size()) &&
                       within(command[CommandField::LengthFieldAt], 2, headerLength) &&
                       within(headerLength, segmentSize, kMaxSegmentBytes) &&
                       collectPieces(rest.subspan(CommandField::Words, pieceWords)) &&
                       (segmentSize > 0 || remaining_ == 0);
    if (!valid) break;
    if (!hasLostBytes_) runCommand(command, shared_.commandOptions.subspan(optionsAt, optionsLength));
    rest = rest.subspan(CommandField::Words + pieceWords);
  }
  flush();
  return rest.empty();
}

bool Segmenter::collectPieces(std::span<const uint32_t> rows) {
  pieces_.clear();
  nextPiece_ = 0;
  remaining_ = 0;
  hasLostBytes_ = false;
  for (size_t i = 0; i < rows.size(); i += PieceField::Words) {
    const uint32_t id = rows[i + PieceField::Block];
    const bool isBorrowed = static_cast<int32_t>(id) < 0;
    const std::vector<Bytes>& blocks = isBorrowed ? shared_.borrowed : shared_.blocks;
    const size_t block = isBorrowed ? ~id : id;
    const size_t at = rows[i + PieceField::At];
    const size_t length = rows[i + PieceField::Length];
    if (block >= blocks.size()) return false;
    if (!within(at, length, blocks[block].size())) {
      if (!isBorrowed) return false;
      hasLostBytes_ = true;
      continue;
    }
    pieces_.push_back(blocks[block].subspan(at, length));
    remaining_ += length;
  }
  return pieces_.size() < kMaxParts;
}

void Segmenter::runCommand(const uint32_t* command, Bytes options) {
  const size_t headerLength = kTcpHeaderBytes + options.size();
  const size_t segmentSize = command[CommandField::SegmentSize];
  // The kernel's segmentation (GSO) repeats the header only as far as Data Offset, so it cannot be used for a
  // header that extends further.
  const bool isBurst = remaining_ > segmentSize && command[CommandField::DataOffset] * 4 == headerLength &&
                       headerLength + segmentSize <= kMaxGsoBytes;
  const SendRequest request{Path::read(command),
                            command[CommandField::Seq],
                            headerLength + std::min(remaining_, segmentSize),
                            static_cast<uint8_t>(command[CommandField::Flags]),
                            static_cast<uint8_t>(command[CommandField::TypeOfService]),
                            isBurst,
                            (command[CommandField::Flags] & CommandFlag::Retransmission) != 0};
  const Egress egress = sink_.egressFor(request);
  if (egress.way == Way::kRefused) return;
  if (egress.announcesEnd) {
    const size_t length = std::exchange(remaining_, 0);
    SendRequest ack = request;
    ack.seq += static_cast<uint32_t>(length);
    ack.segmentBytes = headerLength;
    ack.flags &= ~kPsh;
    // A pure ACK is not ECN-capable (RFC 3168 6.1.4).
    ack.typeOfService &= ~kEcnField;
    ack.isBurst = false;
    if (const Egress way = sink_.egressFor(ack); way.way != Way::kRefused)
      buildSegments(command, options, ack, way);
    remaining_ = length;
  }
  buildSegments(command, options, request, egress);
}

void Segmenter::buildSegments(const uint32_t* command, Bytes options, const SendRequest& request,
                              const Egress& egress) {
  const Path& path = request.path;
  const bool offloaded = egress.checksum == ChecksumRule::kKernel;
  const Path summed = egress.checksum == ChecksumRule::kZeroAddresses ? Path{} : path;
  const size_t headerLength = kTcpHeaderBytes + options.size();
  const size_t segmentSize = command[CommandField::SegmentSize];
  const size_t lengthFieldAt = command[CommandField::LengthFieldAt];
  const uint8_t flags = request.flags;
  TcpHeader header{request.seq, command[CommandField::Ack], size_t{command[CommandField::DataOffset]} * 4, 0,
                   static_cast<uint16_t>(command[CommandField::Window])};
  const bool gso = offloaded && request.isBurst;
  do {
    if (segments_.size() == kBatchSegments ||
        headers_.size() + kLinkHeadroom + headerLength > kHeaderArenaBytes ||
        parts_.size() + 1 + pieces_.size() > kMaxParts) {
      flush();
    }
    const size_t firstLength = std::min(remaining_, segmentSize);
    size_t payloadLength = firstLength;
    if (gso && remaining_ > segmentSize) {
      payloadLength = std::min(remaining_, kMaxGsoBytes - headerLength);
      // GSO would also repeat a length field, such as EDO's Segment_Length, which would be wrong for a short
      // last segment. The remainder therefore goes separately.
      if (lengthFieldAt != 0 || payloadLength < remaining_) payloadLength -= payloadLength % segmentSize;
    }
    const size_t length = headerLength + payloadLength;
    remaining_ -= payloadLength;
    header.flags = static_cast<uint8_t>(remaining_ == 0 ? flags : flags & ~(kFin | kPsh));

    headers_.resize(headers_.size() + kLinkHeadroom + headerLength);
    uint8_t* bytes = &headers_[headers_.size() - headerLength];
    header.write(bytes, path);
    std::copy(options.begin(), options.end(), bytes + kTcpHeaderBytes);
    if (lengthFieldAt != 0) store16(bytes + lengthFieldAt, headerLength + firstLength);

    const size_t firstPart = parts_.size();
    parts_.push_back({bytes, headerLength});
    const uint64_t total = takePayload(payloadLength, !offloaded) + pseudoHeaderSum(summed, length);
    store16(bytes + kChecksumAt, offloaded ? total : fold(total + sum({bytes, headerLength})) ^ 0xffff);
    segments_.push_back({path, egress, std::span(parts_).subspan(firstPart), length,
                         payloadLength > segmentSize ? segmentSize : 0, header.seq});
    header.seq += static_cast<uint32_t>(payloadLength);
  } while (remaining_ > 0);
}

// Adds the next `length` bytes to the segment's parts, and returns their sum if asked.
uint32_t Segmenter::takePayload(size_t length, bool summed) {
  uint32_t total = 0;
  for (size_t taken = 0; taken < length;) {
    Bytes& piece = pieces_[nextPiece_];
    const Bytes part = piece.first(std::min(piece.size(), length - taken));
    // A part that starts at an odd offset adds its sum with the bytes swapped (RFC 1071 2(B)).
    if (summed) total += taken % 2 == 0 ? sum(part) : __builtin_bswap16(sum(part));
    parts_.push_back({const_cast<uint8_t*>(part.data()), part.size()});
    taken += part.size();
    piece = piece.subspan(part.size());
    if (piece.empty()) nextPiece_++;
  }
  return total;
}

void Segmenter::flush() {
  if (!segments_.empty()) sink_.send(segments_);
  segments_.clear();
  parts_.clear();
  headers_.clear();
}

}  // namespace widetcp

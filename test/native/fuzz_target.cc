// This is the libFuzzer target for the parser, header prediction, the segmenter and the frame decoder.
//
// An input is a flow record, then items of a kind byte, a 16-bit length and that many bytes. Some kinds have
// their checksums corrected, since a fuzzer would never get past them otherwise.
#include <algorithm>
#include <cstdlib>
#include <list>

#include "fastpath/ingress.h"
#include "fastpath/segmenter.h"
#include "wire/checksum.h"
#include "zombi_properties.h"

namespace widetcp {
namespace {

using Buffer = std::vector<uint8_t>;
using Words = std::vector<uint32_t>;

enum Item : uint8_t {
  kIpPacket,
  kChecksummedIpPacket,
  kChecksummedSegment,
  kChecksummedIcmp,
  kCommands,
  kRoundTrip,
  kFrames,
  kFrameContent,
  kItemKinds
};

const Path kPath{Address::v4(0xc0000201), Address::v4(0xc0000202), 80 << 16 | 9000};

void require(bool holds) {
  if (!holds) std::abort();
}

void fixChecksum(Buffer& bytes, size_t length, size_t checksumAt, uint32_t pseudoHeader) {
  if (length > bytes.size() || checksumAt + 2 > length) return;
  store16(&bytes[checksumAt], 0);
  store16(&bytes[checksumAt], fold(pseudoHeader + sum({bytes.data(), length})) ^ 0xffff);
}

// Checks each segment, and joins their payloads.
class Collector : public SegmentSink {
 public:
  explicit Collector(ChecksumRule rule) : rule_(rule) {}

  Egress egressFor(const SendRequest& /*request*/) override { return {rule_}; }

  void send(std::span<const OutboundSegment> segments) override {
    for (const OutboundSegment& segment : segments) {
      Tap tap;
      tap.outbound = true;
      tap.addOutbound(segment);
      const Bytes tcp = tap.records().last(segment.length);
      require(fold(sum(tcp) + pseudoHeaderSum(segment.path, segment.length)) == 0xffff);
      inSequence = inSequence && TcpHeader::read(tcp.data()).seq == joined.size();
      joined.insert(joined.end(), tcp.data() + segment.parts[0].iov_len, tcp.data() + tcp.size());
    }
  }

  Buffer joined;
  bool inSequence = true;

 private:
  ChecksumRule rule_;
};

class Harness {
 public:
  // No packet lies in the receive area, so headers are copied to it: once for an event, and once for a mark.
  Harness(Bytes record, size_t inputBytes) : area_(2 * inputBytes) {
    for (size_t i = 0; i < flows_.size(); i++) flows_[i] = load32(&record[4 * i]);
    shared_ = {counters_, flows_, events_, marks_, {}, reserved_, {}, {}, {}, {}};
    table_.add(kPath, 0);
    tap_.inbound = tap_.outbound = true;
    ingress_.begin(area_);
  }

  void add(uint8_t kind, Bytes item) {
    // Each packet has memory of its own, so that the sanitizer sees any read past it.
    Buffer& bytes = packets_.emplace_back(item.begin(), item.end());
    switch (kind % kItemKinds) {
      case kChecksummedIpPacket:
        if (!bytes.empty() && bytes[0] >> 4 == 4) fixChecksum(bytes, (bytes[0] & 0xf) * 4, 10, 0);
        [[fallthrough]];
      case kIpPacket:
        return ingress_.addPacket(bytes);
      case kChecksummedSegment:
        fixChecksum(bytes, bytes.size(), kChecksumAt, pseudoHeaderSum(kPath, bytes.size()));
        return ingress_.addSegment({kPath, bytes, {}}, ChecksumRule::kStandard);
      case kChecksummedIcmp:
        fixChecksum(bytes, bytes.size(), 2, 0);
        ingress_.addIcmpPacket({kPath.remote, kPath.local, kProtocolIcmp, {}, bytes}, 0);
        return;
      case kCommands:
        return runCommands(bytes);
      case kFrames:
        return decode(bytes);
      case kFrameContent:
        return require(zombiIsSound(bytes));
      default:
        return roundTrip(bytes);
    }
  }

  void finish() {
    std::vector<Buffer> buffers;
    const uint32_t count =
        ingress_.finish([&](size_t length) { return buffers.emplace_back(length).data(); });
    require(count <= packets_.size());
    uint32_t predicted = 0;
    uint32_t predictedBytes = 0;
    for (uint32_t event = 0; event < count; event++) {
      const uint32_t* row = &events_[event * EventField::Words];
      const uint32_t length = row[EventField::PayloadLength];
      require(length == 0 ||
              row[EventField::PayloadAt] + length <= buffers.at(row[EventField::PayloadBuffer]).size());
      if ((row[EventField::Traits] & EventTrait::Predicted) == 0) continue;
      predicted += row[EventField::Segments];
      checkRun(row, predictedBytes);
      predictedBytes += length;
    }
    require(predicted == counters_[Counter::SegmentsPredicted]);
  }

 private:
  // TypeScript does not check a predicted run again, so the run must stay within what the flow's record
  // allowed.
  void checkRun(const uint32_t* row, uint32_t bytesBefore) const {
    require((flows_[FlowField::Mode] & FlowMode::Predict) != 0 && (row[EventField::Flags] & ~kPsh) == kAck);
    require(row[EventField::Seq] == flows_[FlowField::RcvNxt] + bytesBefore);
    require(bytesBefore + row[EventField::PayloadLength] <= flows_[FlowField::RcvWnd]);
    const uint32_t sndUna = flows_[FlowField::SndUna];
    require(row[EventField::Ack] - sndUna <= flows_[FlowField::SndNxt] - sndUna);
    uint32_t offset = 0;
    for (uint32_t index = row[EventField::FirstMark]; index != kNone;) {
      const uint32_t* mark = &marks_[index * MarkField::Words];
      require(mark[MarkField::RunOffset] >= offset &&
              mark[MarkField::RunOffset] <= row[EventField::PayloadLength]);
      require(mark[MarkField::HeaderLength] >= mark[MarkField::DataOffset] && mark[MarkField::Next] > index);
      offset = mark[MarkField::RunOffset];
      index = mark[MarkField::Next];
    }
  }

  // The first byte gives the position in the stream. TypeScript reads decoded frames without checking their
  // lengths, so they must be consistent.
  static void decode(Buffer& bytes) {
    if (bytes.empty()) return;
    require(zombiDecodersAgree(bytes));
    const MutableBytes frames = MutableBytes(bytes).subspan(1);
    const size_t length = decodeFrames(frames, bytes[0] & 3).length;
    require(length <= frames.size());
    for (size_t at = 0; at < length;) {
      const size_t marker = at + (-(bytes[0] + at) & 3);
      const size_t word = load16(&frames[marker + 6]);
      at += load16(&frames[marker + 4]);
      require(marker + 4 * ((word & 3) + 1) + (word & ~3U) <= at && at <= length);
    }
  }

  // Whatever TypeScript might ask for, the segmenter stays inside its memory.
  static void runCommands(Buffer& bytes) {
    Words commands(bytes.begin(), bytes.end());
    Shared shared{.commands = commands, .commandOptions = bytes, .blocks = {bytes}};
    Collector collector(ChecksumRule::kKernel);
    Segmenter(shared, collector).run(commands.size());
  }

  // Any payload, in any two pieces and at any segment size, comes out whole and with good checksums.
  static void roundTrip(Buffer& bytes) {
    if (bytes.size() < 2) return;
    const auto length = static_cast<uint32_t>(bytes.size());
    const uint32_t cut = bytes[0] % length;
    Words commands(CommandField::Words);
    kPath.write(commands.data());
    commands[CommandField::DataOffset] = kTcpHeaderBytes / 4;
    commands[CommandField::SegmentSize] = bytes[1] + 1U;
    commands[CommandField::Pieces] = 2;
    commands.insert(commands.end(), {0, 0, cut, 0, cut, length - cut});
    const Shared shared{.commands = commands, .blocks = {bytes}};
    for (const ChecksumRule rule : {ChecksumRule::kStandard, ChecksumRule::kKernel}) {
      Collector collector(rule);
      require(Segmenter(shared, collector).run(commands.size()) && collector.inSequence &&
              collector.joined == bytes);
    }
  }

  std::vector<double> counters_ = std::vector<double>(Counter::Count);
  Words flows_ = Words(FlowField::Words);
  Words events_ = Words(size_t{Capacity::BatchPackets} * EventField::Words);
  Words marks_ = Words(size_t{Capacity::BatchPackets} * MarkField::Words);
  Words reserved_{CodepointTag::Experimental | 0x0ed0, 0};
  std::list<Buffer> packets_;
  Buffer area_;
  Shared shared_;
  FlowTable table_{SipHash(Buffer(SipHash::kKeyBytes).data())};
  Tap tap_;
  Ingress ingress_{shared_, table_, tap_};
};

}  // namespace
}  // namespace widetcp

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace widetcp;
  constexpr size_t kRecordBytes = 4 * FlowField::Words;
  if (size < kRecordBytes) return 0;
  Harness harness({data, kRecordBytes}, size);
  Bytes rest(data + kRecordBytes, size - kRecordBytes);
  for (int items = 0; items < Capacity::BatchPackets && rest.size() >= 3; items++) {
    const size_t length = std::min<size_t>(load16(&rest[1]), rest.size() - 3);
    harness.add(rest[0], rest.subspan(3, length));
    rest = rest.subspan(3 + length);
  }
  harness.finish();
  return 0;
}

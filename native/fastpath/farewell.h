// A terminated worker runs no more JavaScript, so its last word to its peers is said from here.
#pragma once

#include <algorithm>

#include "fastpath/flow_table.h"
#include "fastpath/segmenter.h"

namespace widetcp {

// A peer takes only a reset at its RCV.NXT (RFC 5961 3.2), which is mostly one end of what is in flight.
// If it is neither, the peer's challenge finds the port closed.
inline void resetOpenFlows(const Shared& shared, const FlowTable& flows, Segmenter& segmenter) {
  const auto command = shared.commands.first(CommandField::Words);
  std::ranges::fill(command, 0);
  command[CommandField::Flags] = kRst;
  command[CommandField::DataOffset] = kTcpHeaderBytes / 4;
  const auto resetAt = [&](uint32_t seq) {
    command[CommandField::Seq] = seq;
    segmenter.run(command.size());
  };
  for (const auto& [path, flow] : flows) {
    const uint32_t* record = &shared.flows[flow.slot * FlowField::Words];
    if ((record[FlowField::Mode] & FlowMode::OwesReset) == 0) continue;
    path.write(command.data());
    resetAt(record[FlowField::SndNxt]);
    if (record[FlowField::SndUna] != record[FlowField::SndNxt]) resetAt(record[FlowField::SndUna]);
  }
}

}  // namespace widetcp

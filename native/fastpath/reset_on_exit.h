// This file resets open connections when no more JavaScript will run, because a worker has been terminated or
// a signal is ending the process.
#pragma once

#include <algorithm>

#include "fastpath/flow_table.h"
#include "fastpath/segmenter.h"

namespace widetcp {

// A peer accepts a reset only at exactly its RCV.NXT (RFC 5961 3.2). That is usually our SND.NXT or SND.UNA,
// so `reset` is called for each. If it is neither, the peer's challenge ACK finds the port closed.
template <typename Reset>
void forEachResetOwed(const Shared& shared, const FlowTable& flows, Reset reset) {
  for (const auto& [path, flow] : flows) {
    const uint32_t* record = &shared.flows[flow.slot * FlowField::Words];
    if ((record[FlowField::Mode] & FlowMode::OwesReset) == 0) continue;
    reset(path, record[FlowField::SndNxt]);
    if (record[FlowField::SndUna] != record[FlowField::SndNxt]) reset(path, record[FlowField::SndUna]);
  }
}

inline void resetOnExit(const Shared& shared, const FlowTable& flows, Segmenter& segmenter) {
  const auto command = shared.commands.first(CommandField::Words);
  std::ranges::fill(command, 0);
  command[CommandField::Flags] = kRst;
  command[CommandField::DataOffset] = kTcpHeaderBytes / 4;
  forEachResetOwed(shared, flows, [&](const Path& path, uint32_t seq) {
    path.write(command.data());
    command[CommandField::Seq] = seq;
    segmenter.run(command.size());
  });
}

}  // namespace widetcp

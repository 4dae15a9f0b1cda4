// A conversation whose segments are changed on the way, and given correct checksums so that every parser sees them.
// The stream may then be anything. Nothing may throw, loop or be left behind.
const { Conversation, checkNothingLeft } = require('./conversation');
const { drawConversation } = require('./draw-conversation');
const { demand } = require('./fault');
const { tcpOf } = require('./world');

const HEADER_BYTES = 20;
/** Most options, extension areas and frame headers lie this near the start of a segment. */
const NEAR = 100;
/** Lengths, kinds and the bytes of ExIDs and markers that the parsers look for. */
const TELLING = [
  0, 1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 13, 34, 0x0e, 0xd0, 0xb7, 0xec, 0xee, 0x7f, 0x80, 0xfd, 0xfe, 0xff,
];
const MOST_MUTATIONS = 60;

const placeIn = (dice, tcp) =>
  dice.integer(
    HEADER_BYTES,
    Math.max(HEADER_BYTES, (dice.chance(0.8) ? Math.min(NEAR, tcp.length) : tcp.length) - 1),
  );

/** Each changes a segment in place, or returns another. `other` is an earlier segment of either end. */
const MUTATIONS = {
  byte: (dice, tcp) => {
    tcp[placeIn(dice, tcp)] = dice.chance(0.7) ? dice.pick(...TELLING) : dice.integer(0, 255);
  },
  nudge: (dice, tcp) => {
    tcp[placeIn(dice, tcp)] += dice.pick(-4, -2, -1, 1, 2, 4);
  },
  short: (dice, tcp) => {
    const at = placeIn(dice, tcp) & ~1;
    tcp.fill(dice.pick(0, 0xff), at, Math.min(tcp.length, at + 2));
  },
  dataOffset: (dice, tcp) => {
    tcp[12] = dice.integer(0, 15) << 4;
  },
  flag: (dice, tcp) => {
    tcp[13] ^= 1 << dice.integer(0, 7);
  },
  number: (dice, tcp) => {
    const at = dice.pick(4, 8);
    tcp.writeUInt32BE(
      (tcp.readUInt32BE(at) + dice.pick(-1, 1) * dice.skewed(1, dice.often(2000, 2 ** 31))) >>> 0,
      at,
    );
  },
  window: (dice, tcp) => {
    tcp.writeUInt16BE(dice.skewed(0, 0xffff), 14);
  },
  cut: (dice, tcp) => tcp.subarray(0, placeIn(dice, tcp)),
  grow: (dice, tcp) => Buffer.concat([tcp, dice.bytes(dice.skewed(1, 200))]),
  repeat: (dice, tcp) =>
    Buffer.concat([tcp.subarray(0, placeIn(dice, tcp)), tcp.subarray(placeIn(dice, tcp))]),
  splice: (dice, tcp, other) =>
    Buffer.concat([tcp.subarray(0, placeIn(dice, tcp)), other.subarray(placeIn(dice, other))]),
  // Sound options and frames, on a segment where they do not belong.
  transplant: (_dice, tcp, other) =>
    Buffer.concat([
      tcp.subarray(0, 12),
      other.subarray(12, 13),
      tcp.subarray(13, HEADER_BYTES),
      other.subarray(HEADER_BYTES),
    ]),
};
const NAMES = Object.keys(MUTATIONS);

function mutate({ dice, testing }, packet, other) {
  let tcp = Buffer.from(tcpOf(packet));
  for (let count = dice.often(1, 2, 4); count > 0; count--)
    tcp = MUTATIONS[dice.pick(...NAMES)](dice, tcp, tcpOf(other)) ?? tcp;
  return testing.encodePacket({
    ...testing.decodePacket(packet),
    seq: tcp.readUInt32BE(4),
    ack: tcp.readUInt32BE(8),
    dataOffset: tcp[12] >> 4,
    flags: tcp[13],
    window: tcp.readUInt16BE(14),
    options: Buffer.alloc(0),
    payload: tcp.subarray(HEADER_BYTES),
  });
}

/** Gives a changed packet to the decoders of `widetcp/wire` that keep no state, whole and as a capture might cut it. */
function decodeAlone({ dice, load }, packet, settings) {
  const { Decoder, decodeOptions, decodeSegment } = load('wire');
  decodeSegment(packet, settings);
  new Decoder(settings).decode(packet.subarray(0, dice.skewed(0, packet.length)), packet.length);
  try {
    decodeOptions(tcpOf(packet).subarray(HEADER_BYTES, NEAR), settings);
  } catch (error) {
    if (error.code !== 'ERR_OPTION_MALFORMED') throw error;
  }
}

function drawMutation(dice) {
  const scenario = drawConversation(dice);
  // The middleboxes take sound packets only.
  scenario.path.boxes = [];
  return { ...scenario, share: dice.pick(0.05, 0.2, 0.6) };
}

async function playMutation(world, scenario) {
  const { dice, load, trace } = world;
  const conversation = new Conversation(world, scenario);
  const settings = { codepoints: scenario.stacks.client.codepoints };
  const decoder = new (load('wire').Decoder)(settings);
  const sent = [];
  let mutations = 0;
  world.onSend = (direction, packet) => {
    if (mutations >= MOST_MUTATIONS) return undefined;
    sent.push(packet);
    let packets = [packet];
    if (dice.chance(scenario.share)) {
      mutations++;
      const changed = mutate(world, packet, sent[dice.integer(0, sent.length - 1)]);
      packets = dice.pick([changed], [changed, packet], [packet, changed]);
      trace?.note(`  ^ changed, as packet ${packets.indexOf(changed) + 1} of ${packets.length}, to:`);
      trace?.packet(direction, changed);
      decodeAlone(world, changed, settings);
    }
    for (const each of packets) decoder.decode(each);
    return packets;
  };
  await conversation.play();
  await conversation.finish();
  demand(
    world.packets <= world.packetLimit,
    'a storm of packets after a mutation',
    `more than ${world.packetLimit}`,
  );
  checkNothingLeft(world);
}

module.exports = { drawMutation, playMutation };

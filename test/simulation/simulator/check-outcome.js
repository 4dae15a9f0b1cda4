// Which errors, silences and remembered failures the path and the settings justify.
const { HARMLESS_BOXES } = require('./draw-path');
const { schemesOf } = require('./draw-settings');
const { isSigned } = require('./draw-signature');
const { demand } = require('./fault');

/** An outage this long can outlast a handshake, a cookie or the wait for a FIN. */
const LONG_OUTAGE = 60_000;
/** Ten keep-alives go a second apart. */
const KEEP_ALIVE_OUTAGE = 10_000;
/** Options that a header holds beside any extension's own. */
const ALWAYS_FITS = 4;
/** The headers of IP, TCP and a scheme, and the least data that goes with options. */
const OVERHEAD = 300;
/** Longer than all the waits of a script, and than the repair of one mishap. */
const STALL = 45_000;
const RESETS = ['ECONNRESET', 'EPIPE'];

const isInner = ({ socket, hasLeft }) => socket.optionSpace === 'inner-space' && !hasLeft;
const synBytesOf = ({ synOptions }) => synOptions.reduce((sum, { data }) => sum + data.length + 4, 0);

/** The facts about one round from which its outcome is judged. */
class Circumstances {
  constructor({ world, scenario, serverSettings }, { near, fars, longestSilence }) {
    const { boxes, conditions } = scenario.path;
    Object.assign(this, { world, scenario, serverSettings, near, fars, longestSilence, boxes, conditions });
    this.ends = [near, ...fars];
    this.drops = world.stacks.server.stats().drops;
    this.isSigned = isSigned(serverSettings);
    // A signature covers the addresses and the sequence numbers.
    this.isHarmless = boxes.every((box) =>
      this.isSigned ? box === 'dropSynData' : HARMLESS_BOXES.includes(box),
    );
    /** Whether a middlebox may rightly break the connection. Inner Space must pass through them all. */
    this.isMeddled = !this.isHarmless && !(fars.length > 0 && this.ends.every(isInner));
    const narrowings = [conditions, ...world.struck].filter(({ mtu }) => mtu !== undefined);
    this.mtu = Math.min(...narrowings.map(({ mtu }) => mtu));
    this.hasBlackHole = narrowings.some(({ icmp }) => !icmp);
    const tooLong = this.ends.some(({ settings }) => settings.keepAlive) ? KEEP_ALIVE_OUTAGE : LONG_OUTAGE;
    this.hasLongOutage = world.struck.some(({ act, lasts }) => act === 'outage' && lasts >= tooLong);
    // A burst is counted in packets, so one can outlast every retransmission and keep-alive, or a cookie.
    this.hasBursts = conditions.loss > 0 && conditions.burst > 1;
    // A repeated ACK can bring back a connection from its SYN cookie, and the client may have connected twice.
    this.main =
      fars.find((far) => far.saw('end') && !far.error) ?? fars.find((far) => far.length > 0) ?? fars.at(-1);
  }

  /** Whether the server's own settings turn this client away. */
  get isTurnedAway() {
    const { drops } = this;
    const lacksScheme = this.serverSettings.requireOptionSpace && this.near.socket.optionSpace === null;
    return drops.synOptionsTooLarge > 0 || drops.optionSpaceRequired > 0 || lacksScheme;
  }

  /** Whether options alone make a segment larger than the path carries. */
  get exceedsMtu() {
    const needs = ({ peak, settings }) => peak + synBytesOf(settings) + OVERHEAD;
    return [...this.ends, { peak: 0, settings: this.serverSettings }].some((end) => needs(end) > this.mtu);
  }

  get hasSegmentOptions() {
    return this.ends.some(({ segmentOptions }) => segmentOptions.length > 0);
  }

  /** In a simultaneous open there is no listener to come back to, so a scheme with its own SYN cannot fall back. */
  get isMismatched() {
    const lists = [this.near.settings, this.serverSettings].map(schemesOf);
    const hasOwnSyn = lists.flat().some((name) => name === 'inner-space' || name === 'extended-segments');
    return this.scenario.isSimultaneous && (String(lists[0]) !== String(lists[1]) || hasOwnSyn);
  }

  /** A client with nothing to send does not repeat its ACK, and a server that sent a SYN cookie cannot ask for it. */
  get isCookieUnreturned() {
    const { near, fars, serverSettings, world } = this;
    const isSilent = near.written === 0 && !near.socket.writableEnded;
    return serverSettings.synCookies === 'always' && fars.length === 0 && isSilent && world.lastLossAt >= 0;
  }

  peersOf(end) {
    return end === this.near ? this.fars : [this.near];
  }

  mayTimeOut(end) {
    const { serverSettings } = this;
    const isIgnored =
      this.drops.synOptionsTooLarge > 0 || (serverSettings.tcpct?.requireCookie && !end.saw('connect'));
    // A repeated Fast Open SYN starts a second connection, whose SYN/ACK a client in TIME-WAIT cannot reset.
    const isCopy = end !== this.near && end !== this.main && this.near.settings.fastOpen === true;
    // A host that has forgotten a connection cannot sign a reset for it.
    if (this.isSigned && this.mayBeReset(end, false)) return true;
    return (
      isCopy || this.hasLongOutage || this.hasBursts || isIgnored || (this.hasBlackHole && this.exceedsMtu)
    );
  }

  mayBeReset(end, mayTimeOut = this.mayTimeOut(end)) {
    const hasGone = (peer) => peer.hasAborted || (peer.error && !RESETS.includes(peer.error.code));
    const isSpare = end !== this.near && end !== this.main;
    // A T/TCP client that repeats a request cannot tell a server with no room for T/TCP from one that has restarted.
    if (/server restarted/.test(end.error?.message) && this.serverSettings.synOptions.length > 0) return true;
    // A client's reset of an extended SYN/ACK may come late, and then fits the plain handshake that followed.
    const isAsked =
      this.serverSettings.extendedSegments?.ask &&
      !schemesOf(this.near.settings).includes('extended-segments');
    if (isAsked && !['clean', 'one'].includes(this.scenario.path.weather)) return true;
    // The peer's connection may time out, or find its options too long, after its socket has closed.
    const wasForgotten = mayTimeOut || this.isCookieUnreturned || this.exceedsMtu;
    return (
      this.peersOf(end).some(hasGone) || isSpare || wasForgotten || this.isTurnedAway || this.isMismatched
    );
  }

  mayLackRoom(end) {
    // What the Aggregated option saves depends on the link and on the other options, so it shows only in the SYN.
    if (end.settings.aggregate && /no room for all the extensions/.test(end.error.message)) return true;
    if (end.earlyPeak > ALWAYS_FITS || end.hasEchoedEarly || end.settings.synOptions.length > 0) return true;
    const mayShrink = this.exceedsMtu || this.ends.some(({ hasLeft }) => hasLeft);
    return mayShrink && end.peak > ALWAYS_FITS;
  }

  justifies(end) {
    if (this.isMeddled) return true;
    switch (end.error.code) {
      case 'ETIMEDOUT':
        return this.mayTimeOut(end);
      case 'ECONNRESET':
      case 'EPIPE':
        return this.mayBeReset(end);
      case 'ECONNREFUSED':
        return this.isTurnedAway || (this.scenario.isSimultaneous && this.mayBeReset(end));
      case 'EADDRINUSE':
      case 'EADDRNOTAVAIL':
        return end.mayFindPortTaken;
      case 'ERR_OPTION_TOO_LARGE':
        return this.mayLackRoom(end);
      case 'ERR_ECHO_UNAVAILABLE':
        return end.hasEchoedEarly;
      case 'ERR_OPTION_SPACE_UNAVAILABLE':
        return end.settings.requireOptionSpace === true && !end.saw('connect');
      default:
        return false;
    }
  }

  /** Only keep-alive can tell an end that merely listens that its peer has gone, if the news of it was lost. */
  mayWaitInVain(end) {
    if (end !== this.near && end !== this.main) return true;
    const isUnheard = (peer) =>
      peer.closedAt !== undefined &&
      (peer.error?.code === 'ETIMEDOUT' ||
        this.isMeddled ||
        (this.isSigned && peer.hasAborted) ||
        this.world.lastLossAt >= peer.closedAt);
    const peers = this.peersOf(end);
    return peers.length === 0 ? this.isMeddled || this.mayBeReset(end) : peers.some(isUnheard);
  }
}

function checkErrors(circumstances) {
  const { ends, main, near } = circumstances;
  for (const end of ends.filter(({ error }) => error)) {
    const { code, message } = end.error;
    const wasDelivered = circumstances
      .peersOf(end)
      .some(
        ({ length, socket }) =>
          length > 0 || (socket.info().earlyBytes > 0 && !circumstances.scenario.isSimultaneous),
      );
    demand(
      !(code === 'ECONNREFUSED' && wasDelivered),
      'ECONNREFUSED after the request was delivered',
      end.name,
    );
    demand(circumstances.justifies(end), `${code} that nothing justifies`, `${end.name}: ${message}`);
  }
  if (
    circumstances.isMeddled ||
    ends.some(({ error, hasAborted, closedAt }) => error || hasAborted || closedAt === undefined)
  )
    return;
  demand(main, 'the client closed well, and the server had no connection', near.name);
  for (const end of [near, main]) demand(end.saw('end'), 'the stream did not end', end.name);
}

function checkSilences(circumstances) {
  const open = circumstances.ends.filter(({ closedAt }) => closedAt === undefined);
  // An end may be waiting for one that is rightly silent.
  if (open.some((end) => !end.settings.keepAlive && circumstances.mayWaitInVain(end))) return;
  const states = open.map(({ name, socket }) => `${name} in ${socket.info().state}`);
  demand(open.length === 0, 'a hang', states.join(', '));
}

/** With one mishap at most, a connection that moves on only after a long timer has stalled. */
function checkPace(circumstances) {
  const { scenario, near, longestSilence, isMeddled } = circumstances;
  if (!['clean', 'one'].includes(scenario.path.weather) || isMeddled) return;
  if (circumstances.mayTimeOut(near) || circumstances.ends.some((end) => circumstances.mayWaitInVain(end)))
    return;
  demand(
    longestSilence < (scenario.stall ?? STALL),
    'a stall',
    `${near.name}: no packet for ${longestSilence.toFixed(0)} ms`,
  );
}

/** Fast Open may deliver a request again, as its page says. Nothing else may. */
function checkOnce({ near, fars }) {
  const served = fars.filter(({ length }) => length > 0);
  demand(served.length < 2 || near.settings.fastOpen, 'a request was delivered twice', near.name);
}

/** One mishap proves nothing about a peer that has the extension. */
function checkMemory({ world, scenario, serverSettings }) {
  const { weather, boxes } = scenario.path;
  if (!['clean', 'one'].includes(weather) || boxes.some((box) => box !== 'nat' && box !== 'shift')) return;
  if (scenario.isSimultaneous) return;
  const { synOptionsTooLarge, optionSpaceRequired } = world.stacks.server.stats().drops;
  if (synOptionsTooLarge || optionSpaceRequired || serverSettings.tcpct?.requireCookie) return;
  // Long options of the server's own can crowd the Aggregated option out of its SYN/ACK.
  const mayBeCrowded = (extension) => extension === 'aggregate' && serverSettings.synOptions.length > 0;
  for (const { extension, reason } of world.stacks.client.failures()) {
    const hasIt = schemesOf(serverSettings).includes(extension) || serverSettings[extension];
    demand(
      !hasIt || mayBeCrowded(extension),
      `a healthy peer is remembered as failed (${extension})`,
      reason,
    );
  }
}

module.exports = { Circumstances, checkErrors, checkMemory, checkOnce, checkPace, checkSilences, isInner };

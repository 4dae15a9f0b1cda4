// Plays a drawn conversation to its end.
const { Application, synOptionOf } = require('./application');
const { withLess } = require('./draw-settings');
const { Fault, demand } = require('./fault');
const { FOR_EVER, Flag, tcpOf } = require('./world');

const PORTS = { client: 5000, server: 80 };

/** Calls `open` with as much of `drawn` as a SYN has room for. Returns its result, and the settings that it took. */
function openWith(drawn, open) {
  for (let left = drawn; ; left = withLess(left)) {
    const settings = { ...left, synOptions: (left.synOptions ?? []).map(synOptionOf) };
    try {
      return [open(settings), settings];
    } catch (error) {
      if (error.code !== 'ERR_OPTION_TOO_LARGE' || !withLess(left)) throw error;
    }
  }
}

/** Several times what the scripts need, if every segment were as short as options and buffers can make it. */
function packetLimitOf({ rounds }) {
  const steps = rounds.flatMap(({ near, far }) => [...near.steps, ...far.steps]);
  const cost = ({ act, bytes = 0, count = 1 }) =>
    20 * count + (act === 'write' || act === 'bulk' ? bytes / 16 : 0);
  return Math.ceil(steps.reduce((sum, step) => sum + cost(step), 500 * rounds.length));
}

class Conversation {
  /** For each round: `near`, the client's application, and `fars`, one for each socket at the other end. */
  rounds = [];
  /** Faults that show while it runs. */
  faults = [];
  /** Where the scenario asks for it, the data that `widetcp/wire` finds in each direction's segments. */
  decoded = { toServer: [], toClient: [] };
  #decoder;
  #connecting = {};
  #lastSentAt = 0;

  constructor(world, scenario) {
    this.world = world;
    this.scenario = scenario;
    for (const host of ['client', 'server']) world.start(host, scenario.stacks[host]);
    const { codepoints } = scenario.stacks.client;
    if (scenario.isDecoded) this.#decoder = new (world.load('wire').Decoder)({ codepoints });
    world.packetLimit = packetLimitOf(scenario);
    world.onSend = (direction, packet) => this.#watch(direction, packet);
  }

  get applications() {
    return this.rounds.flatMap(({ near, fars }) => [near, ...fars]);
  }

  /** Returns when nothing more will happen. Sockets that are still open then stay so. */
  async play() {
    const { world, scenario } = this;
    if (!scenario.isSimultaneous) this.#listen();
    for (const [index, drawn] of scenario.rounds.entries()) {
      if (index > 0) await world.clock.advance(drawn.gap);
      world.beginRound(index);
      const round = { index, fars: [], longestSilence: 0 };
      this.#lastSentAt = world.clock.now();
      this.rounds.push(round);
      round.near = this.#connect('client', drawn.client, drawn.near, index);
      if (scenario.isSimultaneous) {
        const connect = () => round.fars.push(this.#connect('server', scenario.server, drawn.far, index));
        world.clock.setTimeout(connect, scenario.lag * scenario.path.conditions.delay);
      }
      if (!(await world.settles(round.near.closed))) break;
    }
    await world.clock.advance(FOR_EVER);
  }

  /** Ends what is still open, and lets the stacks' timers run out. */
  async finish() {
    for (const { socket } of this.applications) if (!socket.destroyed) socket.destroy();
    this.listener?.close();
    await this.world.clock.advance(FOR_EVER);
  }

  #listen() {
    const { world, scenario } = this;
    const accept = (socket) => {
      const index = world.roundOf(socket);
      const far = new Application(world, `server ${index}`, scenario.rounds[index].far, 2 * index + 1);
      far.note(`accepts port ${socket.remotePort} (${socket.info().extensions})`);
      this.rounds[index].fars.push(far);
      far.play(socket, this.serverSettings);
    };
    [this.listener, this.serverSettings] = openWith(scenario.server, (settings) =>
      world.stacks.server.createServer(settings, accept),
    );
    this.listener.listen(PORTS.server);
  }

  #connect(host, drawn, script, index) {
    const { world, scenario } = this;
    const peer = host === 'client' ? 'server' : 'client';
    const stack = world.stacks[host];
    const application = new Application(
      world,
      `${host} ${index}`,
      script,
      2 * index + Number(host === 'server'),
    );
    const { connections, timeWait } = stack.stats();
    application.mayFindPortTaken = scenario.reusesPort && connections + timeWait > 0;
    const [socket, settings] = openWith(drawn, (settings) =>
      stack.connect({
        ...settings,
        ...application.connectOptions,
        host: world.addresses[peer],
        port: PORTS[peer],
        localPort: scenario.reusesPort ? PORTS[host] : undefined,
      }),
    );
    if (host === 'server') this.serverSettings = settings;
    this.#connecting[host] = application;
    return application.play(socket, settings);
  }

  #watch(direction, packet) {
    const round = this.rounds.at(-1);
    const now = this.world.clock.now();
    if (round.near?.closedAt === undefined)
      round.longestSilence = Math.max(round.longestSilence, now - this.#lastSentAt);
    this.#lastSentAt = now;
    // A probe's one byte, behind a closed window of its sender's, is not from the stream (RFC 9293 3.8.4).
    for (const { payload, window } of this.#decoder?.decode(packet) ?? [])
      if (payload.length !== 1 || window > 0) this.decoded[direction].push(payload);
    const application = this.#connecting[direction === 'toServer' ? 'client' : 'server'];
    if ((tcpOf(packet)[13] & (Flag.Syn | Flag.Ack)) === Flag.Syn && application?.socket?.destroyed)
      this.faults.push(new Fault('a SYN from a destroyed socket', application.name));
  }
}

function checkNothingLeft({ stacks, clock }) {
  for (const [host, stack] of Object.entries(stacks)) {
    const { connections, sendBufferBytes } = stack.stats();
    demand(connections === 0 && sendBufferBytes === 0, 'a connection or its buffer is left behind', host);
  }
  demand(clock.pending === 0, 'a timer is left behind');
}

module.exports = { Conversation, checkNothingLeft };

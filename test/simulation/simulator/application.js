// One end's application: it plays a script on a socket, and notes what it sent and what it saw.
const { noise } = require('../../support/streams');
const { PAUSABLE, startReading } = require('./readers');

const BOUND = { exid: 0xa001 };
const BOUND_BARE = { kind: 150 };
const PER_SEGMENT = { exid: 0xa002 };
const IN_SYN = { exid: 0xa003 };
const MAX_OPTION_BYTES = 255;
const NOISE = noise(1 << 19);

const isBound = ({ kind, exid }) => exid === BOUND.exid || kind === BOUND_BARE.kind;

/** Options that take `total` bytes in all, or as near as their headers allow. */
function optionsOf(total, codepoint, bytes) {
  const header = 'exid' in codepoint ? 4 : 2;
  const count = Math.ceil(total / MAX_OPTION_BYTES);
  return Array.from({ length: count }, (_, index) => ({
    ...codepoint,
    data: bytes(Math.max(0, Math.floor((total + index) / count) - header)),
  }));
}
const lengthOf = ({ exid, data }) => data.length + (exid === undefined ? 2 : 4);

class Application {
  // What it sent.
  chunks = [];
  written = 0;
  bound = [];
  segmentOptions = [];
  echoes = [];
  /** The most option bytes that one segment has had to carry: in all, and as asked before the handshake ended. */
  peak = 0;
  earlyPeak = 0;
  hasEchoedEarly = false;
  hasLeft = false;
  /** Whether the script has destroyed the socket. */
  hasAborted = false;
  // What it saw.
  received = [];
  length = 0;
  options = [];
  replies = [];
  events = [];
  error = undefined;
  /** When the socket was destroyed. */
  closedAt = undefined;

  #next = 0;
  #cursor;
  #waiting = undefined;
  #boundBytes = 0;
  #segmentBytes = 0;

  /** Applications with different values of `salt` send different bytes. */
  constructor({ clock, trace }, name, script, salt) {
    this.clock = clock;
    this.name = name;
    this.script = script;
    this.note = (text) => trace?.note(`${name} ${text}`);
    this.#cursor = salt * 40_009;
    this.closed = new Promise((resolve) => (this.onClosed = resolve));
  }

  /** What `connect` needs for this way of reading. */
  get connectOptions() {
    if (this.script.reads !== 'onread') return {};
    const callback = (length, buffer) => this.#take(Buffer.from(buffer.subarray(0, length)));
    return { onread: { buffer: Buffer.alloc(this.script.readSize), callback } };
  }

  play(socket, settings) {
    this.socket = socket;
    this.settings = settings;
    socket.on('option', (option) => {
      this.options.push({ ...option, raw: Buffer.from(option.raw), seen: this.length });
      this.note(
        `gets option ${option.exid?.toString(16) ?? option.kind}(${option.data.length}) at ${option.offset}`,
      );
    });
    socket.on('echoReply', (data) => this.replies.push(Buffer.from(data)));
    socket.on('modeSwitch', () => (this.hasLeft = true));
    socket.on('error', (error) => {
      this.error = error;
      this.note(error.message);
    });
    socket.on('close', () => {
      this.closedAt = this.clock.now();
      this.onClosed();
    });
    for (const event of ['connect', 'end', 'error', 'close'])
      socket.on(event, () => {
        this.events.push(event);
        this.note(`'${event}' (${socket.optionSpace}, ${this.length} bytes read)`);
      });
    for (const event of ['connect', 'option', 'end', 'drain', 'echoReply', 'modeSwitch', 'close'])
      socket.on(event, () => this.#wake(event));
    startReading(socket, this.script, this.clock, (chunk) => this.#take(chunk));
    this.#run();
    return this;
  }

  saw(event) {
    return this.events.includes(event);
  }

  #take(chunk) {
    this.received.push(chunk);
    this.length += chunk.length;
    this.#wake('read');
  }

  #bytes = (length) => {
    if (this.#cursor + length > NOISE.length) this.#cursor %= 9973;
    this.#cursor += length;
    return NOISE.subarray(this.#cursor - length, this.#cursor);
  };

  #wake(event) {
    if (!this.#waiting || (event !== this.#waiting.event && event !== 'close')) return;
    this.clock.clearTimeout(this.#waiting.timer);
    this.#waiting = undefined;
    this.#run();
  }

  #waitFor(event, patience) {
    if (this.saw(event)) return;
    const timer =
      patience === undefined ? undefined : this.clock.setTimeout(() => this.#wake(event), patience);
    this.#waiting = { event, timer };
  }

  #run() {
    const { socket, script } = this;
    // Without allowHalfOpen, the peer's FIN ends our side too.
    const isOver = () => !socket.writable || (socket.readableEnded && !socket.allowHalfOpen);
    while (!this.#waiting && !isOver() && this.#next < script.steps.length) {
      const step = script.steps[this.#next++];
      this.note(JSON.stringify(step));
      this.#steps[step.act](step);
    }
    if (this.#waiting || isOver()) return;
    this.note(`calls ${script.finish}()`);
    this.hasAborted = script.finish !== 'end';
    socket[script.finish]();
  }

  /** Returns whether the call was taken. */
  #attempt(call) {
    try {
      call();
      return true;
    } catch (error) {
      if (!/^ERR_(OPTION_TOO_LARGE|ECHO_UNAVAILABLE)$/.test(error.code)) throw error;
      this.note(`is refused: ${error.code}`);
      return false;
    }
  }

  #sizeOf({ bytes, share }) {
    return bytes ?? Math.round(share * Math.min(1500, this.socket.info().optionRoom));
  }

  #notePeak() {
    const { socket } = this;
    // Options that are still waiting must share their segment with later segment options.
    const bytes = Math.max(this.#boundBytes, this.mostBound ?? 0) + this.#segmentBytes;
    this.mostBound = Math.max(this.#boundBytes, this.mostBound ?? 0);
    this.peak = Math.max(this.peak, bytes);
    if (socket.connecting) this.earlyPeak = Math.max(this.earlyPeak, bytes);
  }

  #bind(total, codepoint) {
    for (const option of optionsOf(total, codepoint, this.#bytes)) {
      if (!this.#attempt(() => this.socket.sendOption(option))) return;
      this.bound.push({ offset: this.written, data: option.data });
      this.#boundBytes += lengthOf(option);
      this.#notePeak();
    }
  }

  #write({ bytes, zeros }) {
    const chunk = zeros ? Buffer.from(this.#bytes(bytes)).fill(0, Math.min(7, bytes)) : this.#bytes(bytes);
    this.chunks.push(chunk);
    this.written += bytes;
    if (bytes > 0) this.#boundBytes = 0;
    this.socket.write(chunk, () => this.#wake('written'));
  }

  #steps = {
    write: (step) => this.#write(step),
    bulk: (step) => this.#write(step),
    option: (step) => this.#bind(this.#sizeOf(step), step.bare ? BOUND_BARE : BOUND),
    sweep: (step) => {
      for (let index = 0; index < step.count; index++) {
        this.#bind(this.#sizeOf(step) + index * step.stride, BOUND);
        this.#write({ bytes: 5 });
      }
    },
    segmentOptions: (step) => {
      const options = optionsOf(this.#sizeOf(step), PER_SEGMENT, this.#bytes);
      if (!this.#attempt(() => this.socket.setSegmentOptions(options))) return;
      this.segmentOptions.push(...options.map(({ data }) => data));
      this.#segmentBytes = options.reduce((sum, option) => sum + lengthOf(option), 0);
      this.#notePeak();
    },
    echo: ({ bytes }) => {
      const data = this.#bytes(bytes);
      if (!this.#attempt(() => this.socket.echo(data))) return;
      this.echoes.push(data);
      this.hasEchoedEarly ||= this.socket.connecting;
    },
    leave: () => {
      if (this.socket.optionSpace === 'inner-space' && this.#attempt(() => this.socket.leaveInnerSpace()))
        this.hasLeft = true;
    },
    pause: ({ lasts }) => {
      if (!PAUSABLE.includes(this.script.reads)) return;
      this.socket.pause();
      this.clock.setTimeout(() => this.socket.resume(), lasts);
    },
    wait: ({ lasts }) => this.#waitFor('nothing', lasts),
    on: ({ event, patience }) => this.#waitFor(event, patience),
  };
}

/** The option of a SYN that has `length` bytes of data. */
const synOptionOf = (length, index) => ({ ...IN_SYN, data: NOISE.subarray(index, index + length) });

module.exports = { Application, IN_SYN, PER_SEGMENT, isBound, synOptionOf };

// Plays every scenario on one TCP, and notes what each socket and server does.
const { once } = require('node:events');
const scenarios = require('./scenarios');

const SOCKET_EVENTS = [
  'lookup',
  'connectionAttempt',
  'connectionAttemptFailed',
  'connectionAttemptTimeout',
  'connect',
  'ready',
  'data',
  'end',
  'finish',
  'timeout',
  'error',
  'close',
];
const SERVER_EVENTS = ['listening', 'connection', 'drop', 'error', 'close'];
const PATIENCE = 5000;

function show(value) {
  if (value instanceof Error) {
    const { name, code, errno, syscall, errors } = value;
    // After the handshake, widetcp's errors also have an address. Its advice follows Node's words.
    const place = syscall === 'read' || syscall === 'write' ? [] : [value.address, value.port];
    const words = syscall && value.message.replace(/\. .*/, '');
    return show([name, code, errno, syscall, ...place, words, errors]);
  }
  if (Array.isArray(value)) return `[${value.map(show).join(' ')}]`;
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return String(value);
  return value.pipe ? 'socket' : JSON.stringify(value);
}

async function play(net, scenario) {
  const trace = {};
  const open = [];
  const note = (actor, ...values) => {
    trace[actor] ??= [];
    trace[actor].push(
      values
        .map(show)
        .join(' ')
        .replace(/\b[3-6]\d{4}\b/g, 'PORT'),
    );
  };
  const watch = (actor, emitter, events, state) => {
    for (const event of events) emitter.on(event, (...args) => note(actor, event, ...args, state()));
    return emitter;
  };
  const t = {
    net,
    note: (...values) => note('notes', ...values),
    /** Unlike `once`, it does not give up at an error. */
    event: (emitter, name) => new Promise((resolve) => emitter.once(name, resolve)),
    closed: (...emitters) => Promise.all(emitters.map((emitter) => t.event(emitter, 'close'))),
    attempt(call) {
      try {
        call();
        t.note('returned');
      } catch (error) {
        t.note('threw', error.name, error.code);
      }
    },
    watch(actor, socket, { except = [] } = {}) {
      open.push(() => socket.destroy());
      const events = SOCKET_EVENTS.filter((name) => !except.includes(name));
      return watch(actor, socket, events, () => [socket.readyState, socket.pending, socket.destroyed]);
    },
    server(options, actor = 'server') {
      const server = net.createServer(options);
      open.push(() => server.close());
      return watch(actor, server, SERVER_EVENTS, () => server.listening);
    },
    async listen(options, where = { port: 0, host: '127.0.0.1' }) {
      const server = t.server(options).listen(where);
      await once(server, 'listening');
      return Object.assign(server, { port: server.address().port });
    },
    connect: (options, how) =>
      t.watch(how?.actor ?? 'near', net.connect({ host: '127.0.0.1', ...options }), how),
    /** A connection whose two ends are watched. */
    async pair(clientOptions, serverOptions = clientOptions, how = {}) {
      const server = await t.listen(serverOptions);
      const near = t.connect({ port: server.port, ...clientOptions }, how);
      const accepted = new Promise((resolve) =>
        server.once('connection', (far) => resolve(t.watch('far', far, how))),
      );
      const [far] = await Promise.all([accepted, once(near, 'connect')]);
      return { server, near, far };
    },
  };
  let timer;
  const hung = new Promise((resolve) => (timer = setTimeout(() => resolve(t.note('HUNG')), PATIENCE)));
  await Promise.race([scenario(t), hung]).catch((error) => t.note('FAILED', error.stack));
  clearTimeout(timer);
  const result = structuredClone(trace);
  for (const close of open) close();
  return result;
}

module.exports = async function traceAll(net) {
  const traces = {};
  for (const [name, scenario] of Object.entries(scenarios)) traces[name] = await play(net, scenario);
  return traces;
};

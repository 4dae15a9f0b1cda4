const { createCipheriv } = require('node:crypto');

/** Bytes that never repeat, and are the same for the same seed. */
function noise(length, seed = 0) {
  const key = Buffer.alloc(16);
  key.writeInt32BE(seed | 0);
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** Notes all that a socket delivers. Each option gets `seen`: the data bytes emitted before it. */
function record(socket) {
  const chunks = [];
  const result = {
    length: 0,
    options: [],
    events: [],
    error: undefined,
    closed: new Promise((resolve) => socket.once('close', () => resolve(result))),
    get data() {
      return Buffer.concat(chunks);
    },
  };
  socket.on('option', (option) => result.options.push({ ...option, seen: result.length }));
  socket.on('data', (chunk) => {
    chunks.push(chunk);
    result.length += chunk.length;
  });
  socket.on('error', (error) => {
    result.error = error;
  });
  for (const name of ['connect', 'end', 'error', 'close']) socket.on(name, () => result.events.push(name));
  return result;
}

module.exports = { noise, record };

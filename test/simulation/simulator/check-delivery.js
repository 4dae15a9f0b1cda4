// What must hold of the bytes and options that one end got from the other, whatever became of the connection.
const { IN_SYN, PER_SEGMENT, isBound } = require('./application');
const { demand } = require('./fault');

const USER_TIMEOUT = 28;
const { IN_STEP } = require('./readers');

const among = (buffers, data) => buffers.some((each) => each.equals(data));

// A sender that is destroyed with writes waiting ends its stream early, as the kernel does.
const isComplete = (from, to) => to.saw('end') && from.socket.writableFinished;

function checkBytes(from, to) {
  const where = `${to.name} read ${to.length} of ${from.written} bytes`;
  const expected = Buffer.concat(from.chunks).subarray(0, to.length);
  demand(Buffer.concat(to.received).equals(expected), 'wrong bytes in the stream', where);
  demand(!isComplete(from, to) || to.length === from.written, 'the stream ended short', where);
}

function checkPlaces(to) {
  const isInStep = IN_STEP.includes(to.script.reads);
  for (const { offset, seen } of to.options)
    demand(
      isInStep ? seen === offset : seen <= offset,
      `an option is out of step with the data (${to.script.reads})`,
      `${to.name} had read ${seen} bytes at the option for offset ${offset}`,
    );
}

function checkOptions(from, to) {
  const bound = to.options.filter(isBound);
  for (const [index, { offset, data }] of bound.entries()) {
    const sent = from.bound[index];
    demand(
      sent?.offset === offset && sent.data.equals(data),
      'a bound option is wrong or misplaced',
      `${to.name} got option ${index} with ${data.length} bytes at ${offset}, for ${sent?.data.length} at ${sent?.offset}`,
    );
  }
  const due = isComplete(from, to) ? from.bound : from.bound.filter(({ offset }) => offset < to.length);
  demand(
    bound.length >= due.length,
    'a bound option is lost',
    `${to.name} got ${bound.length} of ${due.length}`,
  );
  // The User Timeout option is sent unasked, and an end that has it off sees it like any unknown option.
  const isUnasked = ({ kind }) =>
    kind === USER_TIMEOUT &&
    !to.socket.info().extensions.includes('userTimeoutOption') &&
    from.settings.userTimeoutOption;
  // In a simultaneous open, the peer may never hear that this end had no room for an extension, and go on using it.
  const hasShed = Object.values(to.socket.info().declined).includes('the SYN/ACK had no room for it');
  const isLeftOver = ({ kind }) =>
    hasShed && to.saw('connect') && from.saw('connect') && kind !== 253 && kind !== 254;
  for (const { kind, exid, data } of to.options.filter(
    (option) => !isBound(option) && !isUnasked(option) && !isLeftOver(option),
  ))
    demand(
      exid === PER_SEGMENT.exid && among(from.segmentOptions, data),
      'an event for an option that no application sent there',
      `${to.name} got kind ${kind}, ExID ${exid?.toString(16)}`,
    );
}

/** `optionsSurvive` is false where nothing can tell that a middlebox has removed or copied an option. */
function checkDelivery(from, to, optionsSurvive) {
  checkBytes(from, to);
  checkPlaces(to);
  if (optionsSurvive) checkOptions(from, to);
}

function checkOwnEvents(end) {
  const { name, events, error } = end;
  demand(new Set(events).size === events.length, 'an event came twice', `${name} saw ${events}`);
  demand(!error || /^E[A-Z_]+$/.test(error.code), 'an error without a code', `${name}: ${error?.message}`);
  for (const reply of end.replies) demand(among(end.echoes, reply), 'an Echo Reply is not ours', name);
}

function checkSynOptions(from, to) {
  if (to.socket.info().synCookie || to.length === 0) return;
  const hex = (options) => options.map(({ data }) => `(${data.toString('hex')})`).join();
  const seen = to.socket.peerSynOptions.filter(({ exid }) => exid === IN_SYN.exid);
  const sent = from.settings.synOptions;
  demand(
    hex(seen) === hex(sent),
    'the options of a SYN are wrong',
    `${to.name} has ${seen.length} of ${sent.length}`,
  );
}

/** `payloads` are what a decoder took for data in the segments of `senders`. */
function checkDecoded(senders, payloads) {
  const streams = senders.map(({ chunks }) => Buffer.concat(chunks));
  for (const payload of payloads.filter(({ length }) => length > 0))
    demand(
      streams.some((stream) => stream.includes(payload)),
      'widetcp/wire takes other bytes for data',
      payload.toString('hex', 0, 32),
    );
}

module.exports = { checkDecoded, checkDelivery, checkOwnEvents, checkSynOptions };

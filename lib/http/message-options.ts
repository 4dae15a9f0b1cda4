// This file keeps each HTTP message's options, and matches them to the messages of node:http. A socket emits an option
// when all the bytes before it have been parsed, and none after it. So the option belongs to the message whose body is
// being read, if there is one, and otherwise to the next.
import { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type OptionEvent, unboundOptions } from '../net/reader';
import { codedError, invalidType } from '../util/errors';

/** A peer may put options on every segment of a long body. */
const MAX_PER_MESSAGE = 1024;

/** The private parser that node:http puts on a socket. */
interface Parser {
  incoming: IncomingMessage | null;
  onIncoming: ((message: IncomingMessage, ...rest: unknown[]) => unknown) | null;
}

/** What came with a response of undici or `fetch`. */
export interface Answer {
  options: OptionEvent[];
  isHttp2: boolean;
}

/** The key of the answer in the context of an undici response. */
export const ANSWER = Symbol('widetcp.answer');
/** The keys are responses of `fetch`, and the sockets of upgrades. */
export const answers = new WeakMap<object, Answer>();
const optionsByMessage = new WeakMap<object, OptionEvent[]>();
const watched = new WeakSet<Duplex>();

export function addOption(options: OptionEvent[], option: OptionEvent): void {
  if (options.length < MAX_PER_MESSAGE) options.push(option);
}

export function refuseHttp2(what: string): Error {
  return codedError(
    'ERR_OPTION_WITH_HTTP2',
    `${what} needs HTTP/1.1. HTTP/2 mixes several requests in one write, so an option cannot belong to one of them.`,
  );
}

function isInterim({ statusCode }: IncomingMessage): boolean {
  return Math.floor(Number(statusCode) / 100) === 1 && statusCode !== 101;
}

/** Matches the options of `socket` to the messages that node:http reads from it. */
export function watchMessages(socket: Duplex & { parser?: Parser | null }): void {
  if (watched.has(socket)) return;
  watched.add(socket);
  let next: { parser: Parser; hook: unknown; options: OptionEvent[] } | undefined;
  const optionsOfNext = (parser: Parser): OptionEvent[] => {
    if (next?.parser === parser && next.hook === parser.onIncoming) return next.options;
    const { onIncoming } = parser;
    const options: OptionEvent[] = [];
    parser.onIncoming = (message, ...rest) => {
      // The application never sees an interim response as a message, so its options go to the final one.
      if (!isInterim(message)) parser.onIncoming = onIncoming;
      optionsByMessage.set(message, options);
      return onIncoming?.call(parser, message, ...rest);
    };
    next = { parser, hook: parser.onIncoming, options };
    return options;
  };
  socket.prependListener('option', (option: OptionEvent) => {
    const { parser } = socket;
    if (!parser?.onIncoming || unboundOptions.has(option)) return;
    const { incoming } = parser;
    addOption(incoming && !incoming.complete ? listFor(incoming) : optionsOfNext(parser), option);
  });
}

function listFor(message: object): OptionEvent[] {
  if (!optionsByMessage.has(message)) optionsByMessage.set(message, []);
  return optionsByMessage.get(message) as OptionEvent[];
}

/** Recognises the requests, responses and streams of node:http2 without loading it. Rule out node:http's first. */
export function isHttp2Message(message: unknown): boolean {
  const { stream = message } = Object(message) as { stream?: unknown };
  return 'rstCode' in Object(stream);
}

function answerOf(response: object): Answer | undefined {
  const { context, socket } = Object(response) as { context?: { [ANSWER]?: Answer }; socket: object };
  return answers.get(response) ?? context?.[ANSWER] ?? answers.get(socket);
}

/** Returns the options that were bound to the bytes of this request or response, as far as those have been read. */
export function optionsOf(message: object): OptionEvent[] {
  // Fastify's request wraps Node's. Applications add members to both, so the class decides before any of those.
  const { raw = message } = message instanceof IncomingMessage ? {} : (Object(message) as { raw?: unknown });
  if (raw instanceof IncomingMessage) {
    const { socket } = raw;
    if (socket && 'sendOption' in socket && !watched.has(socket))
      throw codedError(
        'ERR_INVALID_STATE',
        'optionsOf() needs a server that was given to serve(), or an agent of widetcp/http.',
      );
    return [...(optionsByMessage.get(raw) ?? [])];
  }
  const answer = answerOf(message);
  if (answer?.isHttp2 || isHttp2Message(raw)) throw refuseHttp2('optionsOf()');
  if (answer) return [...answer.options];
  throw invalidType(
    'message',
    "a request or response of node:http, or a response from widetcp/http's fetch or interceptor",
    message,
  );
}

// This file keeps each HTTP message's options, and matches them to the messages of node:http. A socket emits an option
// when all the bytes before it have been parsed, and none after it. So the option belongs to the message whose body is
// being read, if there is one, and otherwise to the next.
import { IncomingMessage, OutgoingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type OptionEvent, unboundOptions } from '../net/reader';
import type { Socket } from '../net/socket';
import { type ApplicationOption, encodeApplicationOptions } from '../packet/application-options';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import { codedError, invalidType } from '../util/errors';

/** A peer may put options on every segment of a long body. */
const MAX_PER_MESSAGE = 1024;
const NONE_RESERVED = new Set<number>();

/** The private parser that node:http puts on a socket. */
interface Parser {
  incoming: IncomingMessage | null;
  onIncoming: ((message: IncomingMessage, ...rest: unknown[]) => unknown) | null;
}

/** The keys are messages, or objects that stand for them. */
export const optionsByMessage = new WeakMap<object, OptionEvent[]>();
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
      parser.onIncoming = onIncoming;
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

/** Returns the options that were bound to the bytes of this request or response, as far as those have been read. */
export function optionsOf(message: object): OptionEvent[] {
  const { context, socket, httpVersionMajor, session, raw } = Object(message) as Record<
    string,
    object | undefined
  >;
  const known = optionsByMessage.get(message) ?? (context && optionsByMessage.get(context));
  if (known) return [...known];
  if (Number(httpVersionMajor) === 2 || session) throw refuseHttp2('optionsOf()');
  // Fastify's request wraps Node's.
  if (raw instanceof IncomingMessage) return optionsOf(raw);
  if (!(message instanceof IncomingMessage))
    throw invalidType(
      'message',
      "a request or response of node:http, or a response from widetcp/http's fetch or interceptor",
      message,
    );
  if (socket && 'sendOption' in socket && !watched.has(socket as Socket))
    throw codedError(
      'ERR_INVALID_STATE',
      'optionsOf() needs a server that was given to serve(), or an agent of widetcp/http.',
    );
  return [];
}

/** Checks `options`, and returns a copy that later changes to them do not affect. */
export function copyOptions(name: string, options: readonly ApplicationOption[]): ReceivedOption[] {
  return decodeOptions(encodeApplicationOptions(name, options, NONE_RESERVED));
}

/** Binds all of `options` to the socket's next byte. */
export function sendAll(socket: object, options: readonly ReceivedOption[]): void {
  if (options.length > 0 && !('sendOption' in socket))
    throw codedError(
      'ERR_INVALID_STATE',
      "Options need a connection of widetcp's, and this message has one of the kernel's.",
    );
  for (const option of options) (socket as Socket).sendOption(option);
}

/** Binds `options` to the next byte of a request or response, even if that must first wait for its socket. */
export function bindOptions(message: OutgoingMessage, options: readonly ApplicationOption[]): void {
  if ('stream' in Object(message) || 'session' in Object(message)) throw refuseHttp2('bindOptions()');
  if (!(message instanceof OutgoingMessage))
    throw invalidType('message', 'a request or response of node:http', message);
  const copy = copyOptions('options', options);
  if (message.writableEnded)
    throw codedError(
      'ERR_STREAM_WRITE_AFTER_END',
      'bindOptions() came after end(), so no byte is left to carry them. Call it first.',
    );
  if (message.socket) sendAll(message.socket, copy);
  else sendOnSocket(message, copy);
}

export function sendOnSocket(message: OutgoingMessage, options: readonly ReceivedOption[]): void {
  message.once('socket', (socket: Duplex) => {
    try {
      sendAll(socket, options);
    } catch (error) {
      message.destroy(error as Error);
    }
  });
}

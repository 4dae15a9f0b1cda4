// This file implements the methods of `Socket` that belong to a single extension.
import { isUint8Array } from 'node:util/types';
import { type Echo, EchoSession } from '../extensions/echo';
import { InnerSpaceSession } from '../extensions/inner-space/session';
import { TcpAoSigner } from '../extensions/tcp-ao';
import type { TcpAoKey } from '../extensions/tcp-ao-keys';
import { TcpctSession } from '../extensions/tcpct/session';
import { MIN_UPDATED_MSS } from '../extensions/tcpct/update';
import { type ApplicationOption, encodeApplicationOptions } from '../packet/application-options';
import { encodeOption, MAX_OPTION_BYTES, prefixBytes } from '../packet/options';
import type { Connection } from '../tcp/connection/connection';
import type { Settings } from '../tcp/connection/settings';
import { codedError, invalidType, optionTooLarge } from '../util/errors';
import { checkInteger, checkKeys } from '../util/validate';

export { queueEcho } from '../extensions/echo';

/** The argument of `updateSynOptions`. A field that is left out keeps its value. */
export interface SynOptionsUpdate {
  /** The largest segment that the peer may send: from 256 to what the link takes. */
  mss?: number;
  /** These replace the application's options in the peer's `peerSynOptions`. */
  synOptions?: readonly ApplicationOption[];
}

/** Builds the Echo option, with the checks that do not depend on the outcome of the handshake. */
export function encodeEcho(settings: Settings | undefined, data: Uint8Array): Buffer {
  if (!isUint8Array(data)) throw invalidType('data', 'a Buffer or Uint8Array', data);
  const extension = settings?.extensions.find(({ name }) => name === 'echo') as Echo | undefined;
  if (!extension)
    throw codedError('ERR_ECHO_UNAVAILABLE', 'echo() needs a connection made with echo: true, at both ends.');
  const limit = MAX_OPTION_BYTES - prefixBytes(extension.echo);
  if (data.length > limit)
    throw optionTooLarge(`"data" has ${data.length} bytes, and an Echo option holds at most ${limit}.`);
  return encodeOption(extension.echo, data);
}

export function sendEcho(connection: Connection, option: Buffer): Error | undefined {
  const session = connection.agreement.sessions.find((each) => each instanceof EchoSession);
  if (!session?.isOn)
    return codedError(
      'ERR_ECHO_UNAVAILABLE',
      `Echo is off: ${connection.agreement.declined.echo}. Set echo: true at both ends. If the server uses SYN cookies, both also need echoCookie: true.`,
    );
  const room = connection.tcb.optionRoom(false);
  if (option.length > room)
    return optionTooLarge(
      `the Echo option has ${option.length} bytes, and a segment has room for ${room}. Make it shorter, or set optionSpace at both ends.`,
    );
  session.send(option);
  return undefined;
}

export function leaveInnerSpace(connection: Connection | undefined): void {
  const session = connection?.agreement.sessions.at(0);
  if (!(session instanceof InnerSpaceSession))
    throw codedError(
      'ERR_INVALID_STATE',
      "leaveInnerSpace() needs a connected socket whose optionSpace is 'inner-space'.",
    );
  const tooLarge = session.leave();
  if (tooLarge) throw optionTooLarge(`options that are waiting need Inner Space: ${tooLarge.detail}`);
}

export function setTcpAoKeys(connection: Connection | undefined, keys: readonly TcpAoKey[]): void {
  const signer = connection?.agreement.sessions.find((each) => each instanceof TcpAoSigner);
  if (!connection || !signer)
    throw codedError(
      'ERR_INVALID_STATE',
      "setTcpAoKeys() needs a connected socket that was made with tcpAo. Set that, and wait for 'connect'.",
    );
  signer.setKeys(keys);
  // An ACK tells the peer which key we now ask for, even if the connection is idle.
  if (connection.slot >= 0) connection.tcb.wantOutput(true);
}

export function updateAfterEnd(): Error {
  return codedError(
    'ERR_STREAM_WRITE_AFTER_END',
    'updateSynOptions() came after end(), so no data or FIN is left to carry it. Call it first.',
  );
}

export function updateSynOptions(connection: Connection | undefined, update: SynOptionsUpdate): void {
  checkKeys('update', update, ['mss', 'synOptions']);
  const session = connection?.agreement.sessions.at(0);
  if (!connection || !(session instanceof TcpctSession)) {
    const why = connection?.agreement.declined.tcpct;
    throw codedError(
      'ERR_INVALID_STATE',
      `updateSynOptions() needs a connected socket whose optionSpace is 'tcpct'.${why ? ` TCPCT is off: ${why}.` : ''} Set it at both ends, and wait for 'connect'.`,
    );
  }
  const objection = session.objectionToUpdate;
  if (objection)
    throw codedError(
      'ERR_INVALID_STATE',
      `updateSynOptions() cannot be used on this connection: ${objection}.`,
    );
  const { linkMss, settings } = connection.agreement;
  const { mss, synOptions } = update;
  if (mss !== undefined) checkInteger('mss', mss, Math.min(MIN_UPDATED_MSS, linkMss), linkMss);
  const application =
    synOptions === undefined
      ? undefined
      : encodeApplicationOptions('synOptions', synOptions, settings.reserved);
  const room = session.updateRoom(connection.tcb);
  if (application && application.length > room)
    throw optionTooLarge(
      `"synOptions" need ${application.length} bytes, and an update has room for ${room}. Make them shorter, or send them with sendOption().`,
    );
  if (connection.slot >= 0) session.propose(connection.tcb, { mss, application });
}

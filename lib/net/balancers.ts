// The server setting `clientAddress`.
import type { BlockList } from 'node:net';
import {
  CLIENT_ADDRESS_FORMATS,
  type Client,
  type ClientAddressFormat,
  clientIn,
} from '../packet/client-address';
import { decodeOptions, type ReceivedOption } from '../packet/options';
import { isTrusted, parseTrust } from '../packet/trust';
import type { Connection } from '../tcp/connection/connection';
import { Content, type ReceiveBuffer } from '../tcp/stream/receive-buffer';
import { invalidValue } from '../util/errors';
import { checkChoice, checkKeys } from '../util/validate';
import { decodeOptionsText } from './peer-syn';

export interface ClientAddressOptions {
  format: ClientAddressFormat;
  /** The balancers' own addresses and CIDR blocks. Any other peer's options are not believed. */
  trust: readonly string[];
}

export interface Balancers {
  readonly format: ClientAddressFormat;
  readonly trusted: BlockList;
}

export function parseBalancers(options: ClientAddressOptions | undefined): Balancers | undefined {
  if (options === undefined) return undefined;
  checkKeys('clientAddress', options, ['format', 'trust']);
  const trusted = parseTrust('clientAddress.trust', options.trust);
  if (!trusted)
    throw invalidValue(
      'clientAddress.trust',
      "the balancers' addresses, as anyone can send the option",
      undefined,
    );
  return { format: checkChoice('clientAddress.format', options.format, CLIENT_ADDRESS_FORMATS), trusted };
}

/** Looks for the client's address on a balancer's connection, from its SYN up to its first data. The first is kept. */
export class ClientFinder {
  client: Client | undefined = undefined;
  isLooking = true;

  private constructor(private readonly format: ClientAddressFormat) {}

  static for({ format, trusted }: Balancers, { path, peerSynOptions }: Connection): ClientFinder | undefined {
    if (!isTrusted(trusted, path.remote)) return undefined;
    const finder = new ClientFinder(format);
    finder.lookAt(decodeOptionsText(peerSynOptions));
    return finder;
  }

  /** Call this before anything is taken from `buffer`. */
  lookIn(buffer: ReceiveBuffer): void {
    for (let next = buffer.next; next && this.isLooking; next = next.next) {
      if (next.content !== Content.Data) this.lookAt(decodeOptions(next.bytes));
      else this.isLooking = false;
    }
  }

  private lookAt(options: readonly ReceivedOption[]): void {
    for (const { raw } of options) this.client ??= clientIn(raw, this.format);
    this.isLooking = !this.client;
  }
}

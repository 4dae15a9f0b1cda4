// The settings that turn extensions on. This file loads no extension, so that a program that uses none loads none.
import type { AggregateOptions } from './aggregated';
import type { EchoOptions } from './echo';
import type { EdoOptions } from './edo';
import type { ExtendedSegmentsOptions } from './extended-segments';
import type { FastOpenOptions } from './fast-open';
import type { InnerSpaceOptions } from './inner-space';
import type { LongOptionsOptions } from './long-options';
import type { ByPeer } from './signature';
import type { TcpAoOptions } from './tcp-ao-keys';
import type { TcpctOptions } from './tcpct';
import type { TtcpOptions } from './ttcp';

export type { TcpAoKey, TcpAoOptions } from './tcp-ao-keys';

export type OptionSpace = 'edo' | 'long-options' | 'extended-segments' | 'inner-space' | 'tcpct';

export interface ExtensionOptions {
  /** The schemes to offer or accept for options past 40 bytes, by preference. */
  optionSpace?: OptionSpace | readonly OptionSpace[] | null;
  edo?: EdoOptions;
  longOptions?: LongOptionsOptions;
  extendedSegments?: ExtendedSegmentsOptions;
  innerSpace?: InnerSpaceOptions;
  tcpct?: TcpctOptions;
  aggregate?: boolean | AggregateOptions;
  echo?: boolean | EchoOptions;
  echoCookie?: boolean;
  rfc1072Echo?: boolean;
  fastOpen?: boolean | FastOpenOptions;
  ttcp?: boolean | TtcpOptions;
  /** Tells the peer our `userTimeout`, and follows the peer's if we have set none (RFC 5482). */
  userTimeoutOption?: boolean;
  /** Signs every segment with the MD5 Signature option (RFC 2385). */
  md5Key?: ByPeer<string | Uint8Array>;
  /** Signs every segment with the TCP Authentication Option (RFC 5925). */
  tcpAo?: ByPeer<TcpAoOptions>;
}

export const EXTENSION_SETTINGS: readonly (keyof ExtensionOptions)[] = [
  'optionSpace',
  'edo',
  'longOptions',
  'extendedSegments',
  'innerSpace',
  'tcpct',
  'ttcp',
  'rfc1072Echo',
  'echoCookie',
  'echo',
  'userTimeoutOption',
  'fastOpen',
  'aggregate',
  'md5Key',
  'tcpAo',
];

import type { Codepoint } from '../../packet/options';
import type { WantedTerms } from '../common/syn-terms';
import type { CongestionControl } from '../congestion/congestion-control';
import type { Extension } from '../extension/negotiation';

/** What one `connect`, or one server, asked for. */
export interface Settings extends WantedTerms {
  readonly congestionControl: new () => CongestionControl;
  /** The schemes come last, by preference. */
  readonly extensions: readonly Extension[];
  /** The codepoints that the application may not send. */
  readonly reserved: ReadonlySet<Codepoint>;
  /** Whether to use ECN. If the application has not said, we agree to it but do not ask. */
  readonly ecn: boolean | undefined;
  readonly requireOptionSpace: boolean;
  /** R2 of RFC 9293 3.8.3, if the application set it. */
  readonly userTimeout: number | undefined;
}

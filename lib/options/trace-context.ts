// The option of OpenTelemetry's eBPF instrumentation: a trace id, a span id and, unless the trace is sampled, W3C's flags.
import type { ApplicationOption } from '../packet/application-options';
import { invalidValue } from '../util/errors';
import { checkInteger, checkObject } from '../util/validate';
import { wireFormOf } from './wire-form';

export interface TraceContext {
  /** 32 hexadecimal digits. */
  traceId: string;
  /** 16 hexadecimal digits. */
  spanId: string;
  /** The trace flags, in which 1 means sampled. */
  flags: number;
}

const KIND = 25;
const SAMPLED = 1;
const TRACE_ID_BYTES = 16;
const SPAN_ID_BYTES = 8;
const IDS_BYTES = TRACE_ID_BYTES + SPAN_ID_BYTES;

/** W3C Trace Context allows no id that is all zeros. */
function isId(text: unknown, bytes: number): boolean {
  return (
    typeof text === 'string' && text.length === 2 * bytes && /^[\da-f]+$/i.test(text) && /[^0]/.test(text)
  );
}

function idBytes(name: string, text: string, bytes: number): Buffer {
  if (!isId(text, bytes)) throw invalidValue(name, `${2 * bytes} hexadecimal digits, not all zero`, text);
  return Buffer.from(text, 'hex');
}

export const traceContext = {
  /** `flags` is 1 by default. The option for a sampled trace has no room for other flags. */
  encode(context: Omit<TraceContext, 'flags'> & { flags?: number }): { kind: number; data: Buffer } {
    checkObject('context', context);
    const flags = checkInteger('flags', context.flags ?? SAMPLED, 0, 255);
    const data = Buffer.concat([
      idBytes('traceId', context.traceId, TRACE_ID_BYTES),
      idBytes('spanId', context.spanId, SPAN_ID_BYTES),
      Buffer.from(flags & SAMPLED ? [] : [flags]),
    ]);
    return { kind: KIND, data };
  },

  /** Returns undefined for any other option, or a malformed one. */
  decode(option: ApplicationOption | undefined): TraceContext | undefined {
    const raw = wireFormOf(option);
    if (raw?.[0] !== KIND || raw[1] !== raw.length) return undefined;
    const data = raw.subarray(2);
    const traceId = data.toString('hex', 0, TRACE_ID_BYTES);
    const spanId = data.toString('hex', TRACE_ID_BYTES, IDS_BYTES);
    const isSound =
      data.length <= IDS_BYTES + 1 && isId(traceId, TRACE_ID_BYTES) && isId(spanId, SPAN_ID_BYTES);
    return isSound ? { traceId, spanId, flags: data.at(IDS_BYTES) ?? SAMPLED } : undefined;
  },
};

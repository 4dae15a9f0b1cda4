import type { Path } from '../../packet/address';
import { type Declined, type Failure, synTooLarge } from '../common/failure';
import { FAILURE_LIFETIME } from '../common/peer-cache';
import type { Services } from '../common/services';
import type { Endpoint } from '../connection/endpoint';
import type { Settings } from '../connection/settings';
import type { Extension } from '../extension/negotiation';
import { optionRoom, synOptionRoom } from '../extension/option-room';
import { lacksRequiredSpace } from './negotiations';

/** The extensions that an active open may still offer, and why it has given up the others. */
export class OfferedExtensions {
  declined: Declined | undefined = undefined;
  private extensions: readonly Extension[];
  /** Failures to remember, once a connection without them shows that the peer itself is there. */
  private suspects: { name: string; why: string; losses: number }[] | undefined = undefined;

  constructor(
    private readonly host: Pick<Services, 'now' | 'peers'>,
    private readonly endpoint: Pick<Endpoint, 'checkOptions'>,
    private readonly wanted: { readonly settings: Settings; readonly synOptions: Buffer },
  ) {
    this.extensions = wanted.settings.extensions;
  }

  get remaining(): readonly Extension[] {
    const { declined } = this;
    return declined ? this.extensions.filter(({ name }) => declined[name] === undefined) : this.extensions;
  }

  /** Returns a scheme's place in the order of preference, where lower is better. */
  rankOf(scheme: Extension | undefined): number {
    return scheme ? this.extensions.indexOf(scheme) : Infinity;
  }

  decline(name: string, why: string): void {
    this.declined = { ...this.declined, [name]: why };
  }

  /** Puts `variant` in place of the extension with the same name, and forgets what was held against that one. */
  substitute(variant: Extension): void {
    this.extensions = this.extensions.map((extension) =>
      extension.name === variant.name ? variant : extension,
    );
    this.declined = Object.fromEntries(
      Object.entries(this.declined ?? {}).filter(([name]) => name !== variant.name),
    );
    this.suspects = undefined;
  }

  /**
   * Notes a failure that may be the extension's fault. `losses` is how many of its SYNs got no answer, or Infinity if
   * the peer refused it outright.
   */
  suspect(name: string, why: string, losses: number): void {
    this.suspects = [...(this.suspects ?? []), { name, why, losses }];
  }

  /**
   * Records the suspected failures in the peer cache. `wasOutage` says that a SYN without the extensions was lost too,
   * so that their losses prove nothing.
   */
  rememberFailures(path: Path, wasOutage: boolean): void {
    const { host, suspects } = this;
    if (!suspects) return;
    for (const { name, why, losses } of suspects)
      if (losses === Infinity || !wasOutage)
        host.peers.noteLosses(path, name, losses, why, host.now + FAILURE_LIFETIME);
    this.suspects = undefined;
  }

  /** Whether the connection must fail without `extension`. */
  needs(extension: Extension | undefined): boolean {
    return this.objection(this.remaining.filter((other) => other !== extension)) !== undefined;
  }

  /** Returns why a connection with only these extensions would be of no use, or undefined if it would do. */
  objection(extensions: readonly Extension[], mss = 0xffff): Failure | undefined {
    const { settings, synOptions } = this.wanted;
    const declined = this.declined ?? {};
    if (settings.requireOptionSpace && !extensions.some(({ scheme }) => scheme))
      return lacksRequiredSpace(settings, declined) ?? { code: 'ERR_OPTION_SPACE_UNAVAILABLE' };
    if (synOptions.length > synOptionRoom(settings, extensions)) return synTooLarge(synOptions, declined);
    return this.endpoint.checkOptions(optionRoom(mss, settings.timestamps, extensions), declined);
  }

  /**
   * Leaves out the extensions that have failed on `path` before, unless they are needed, and the schemes that cannot
   * carry the SYN's options.
   */
  narrowFor(path: Path): void {
    if (this.extensions.length === 0) return;
    for (const extension of this.remaining) {
      const why = this.host.peers.failureOf(path, extension.name, this.host.now);
      if (why && !this.needs(extension)) this.decline(extension.name, `it failed before: ${why}`);
    }
    const { settings, synOptions } = this.wanted;
    if (synOptions.length <= synOptionRoom(settings, this.remaining, false)) return;
    for (const { name, scheme } of this.remaining)
      if (scheme && !scheme.synRoom) this.decline(name, 'it cannot carry long synOptions');
  }
}

// These interfaces type the listeners of `Socket` and `Server`.
import type { DropArgument } from 'node:net';
import type { Duplex } from 'node:stream';
import type { OptionEvent } from './reader';
import type { Socket } from './socket';

export type AnyListener = Parameters<Duplex['addListener']>[1];

export interface SocketEvents {
  option(option: OptionEvent): void;
  echoReply(data: Buffer): void;
  modeSwitch(mode: { innerSpace: boolean }): void;
  peerUserTimeout(milliseconds: number): void;
  data(data: Buffer): void;
  close(hadError: boolean): void;
  error(error: NodeJS.ErrnoException): void;
  lookup(error: Error | null, address: string, family: string | number, host: string): void;
  connectionAttempt(address: string, port: number, family: number): void;
  connectionAttemptFailed(address: string, port: number, family: number, error: Error): void;
  connectionAttemptTimeout(address: string, port: number, family: number): void;
}

export interface ServerEvents {
  connection(socket: Socket): void;
  error(error: NodeJS.ErrnoException): void;
  drop(data?: DropArgument): void;
}

/** Only a forked process can be a worker, and that has loaded node:cluster already, so no other pays for it. */
export function isClusterWorker(): boolean {
  return process.connected === true && (require('node:cluster') as { isWorker: boolean }).isWorker;
}

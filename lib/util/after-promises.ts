const SETTLED = Promise.resolve();

function viaPromise(task: () => void): void {
  SETTLED.then(() => process.nextTick(task));
}

/**
 * Runs `task` after the events that are on their way, and after whatever awaited them. node:net gets this
 * gap from the event loop, and programs rely on it: `await once(socket, 'data'); await once(socket, 'end')`.
 */
export function afterPromises(task: () => void): void {
  process.nextTick(viaPromise, task);
}

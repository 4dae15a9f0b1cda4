// The kernel closes the connections of a process that exits. Ours would just go silent, so each stack registers a hook
// here that ends them. For a signal that kills the process, see native/binding/fatal_signals.h.

interface ExitHook {
  onExit(ranOutOfWork: boolean): void;
  /** A signal has lost a listener, and may now kill the process again. */
  onSignalUnheard(): void;
}

const hooks = new Set<ExitHook>();
let ranOutOfWork = false;

const listeners = {
  /** The event loop is empty. `process.exit()` and uncaught exceptions skip this event. */
  beforeExit(): void {
    ranOutOfWork = true;
  },
  exit(): void {
    for (const hook of hooks) hook.onExit(ranOutOfWork);
  },
  removeListener(event: unknown): void {
    if (typeof event === 'string' && event.startsWith('SIG'))
      for (const hook of hooks) hook.onSignalUnheard();
  },
};

/** Calls `hook` when the process or worker exits. Returns a function that cancels that. */
export function atExit(hook: ExitHook): () => void {
  if (hooks.size === 0)
    for (const [event, listener] of Object.entries(listeners)) process.on(event, listener);
  hooks.add(hook);
  return () => {
    hooks.delete(hook);
    if (hooks.size === 0)
      for (const [event, listener] of Object.entries(listeners)) process.off(event, listener);
  };
}

// The kernel closes the connections of a process that exits. Ours would just go silent, so each stack registers a hook
// here that ends them.

type ExitHook = (ranOutOfWork: boolean) => void;

const hooks = new Set<ExitHook>();
let ranOutOfWork = false;

/** 'beforeExit' means that the event loop is empty. `process.exit()` and uncaught exceptions skip it. */
function onBeforeExit(): void {
  ranOutOfWork = true;
}

function onExit(): void {
  for (const hook of hooks) hook(ranOutOfWork);
}

/** Calls `hook` when the process or worker exits. Returns a function that cancels that. */
export function atExit(hook: ExitHook): () => void {
  if (hooks.size === 0) process.on('beforeExit', onBeforeExit).on('exit', onExit);
  hooks.add(hook);
  return () => {
    hooks.delete(hook);
    if (hooks.size === 0) process.off('beforeExit', onBeforeExit).off('exit', onExit);
  };
}

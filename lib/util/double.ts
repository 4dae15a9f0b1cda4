/**
 * The first value of a field that will hold fractions. V8 stores a plain 0 as a small integer, and when the first
 * fraction comes it changes the layout of every such object and throws away the code that it had compiled for them.
 */
export const DOUBLE_ZERO = -0;

// The entry for `import`. It shares its classes with the one for `require`.
import widetcp from './public.js';

export * from './public.js';
export default widetcp;

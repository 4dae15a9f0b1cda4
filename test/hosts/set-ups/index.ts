// The hosts that users have. `run` gives the same result, `expected`, on node:net and on every link, except where the
// set-up has another under a link's name. docs/deployment.md lists them all.
import { changes } from './changes';
import { merging } from './merging';
import { plain } from './plain';
import { policies } from './policies';
import { routes } from './routes';

export const SET_UPS = [...plain, ...policies, ...routes, ...merging, ...changes];

// The open view, unit and loop. They are kept in the URL's fragment, so that links, bookmarks and Back work.

import { token } from "./api.js";

const fragment = () => new URLSearchParams(location.hash.slice(1));

/** `{view, unit, loop}`, any of which may be missing. */
export const here = () => Object.fromEntries(fragment());

export function linkTo(place) {
  return `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value != null))}`;
}

/** Moves within a view, adding nothing to the browser's history. */
export function shift(changes) {
  history.replaceState(null, "", linkTo({ ...here(), ...changes }));
  dispatchEvent(new Event("hashchange"));
}

/** Keeps a link's token, and takes it out of the address bar. Returns whether there was one. */
export function takeToken() {
  // In a token a plus sign is itself, and not a space.
  const offered = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (offered === null) return false;
  if (/^[ -~]+$/.test(offered)) token.set(offered); // nothing else fits in a header
  history.replaceState(null, "", linkTo({ ...here(), token: null }));
  return true;
}

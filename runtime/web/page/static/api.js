// Requests to the service, and the token that they carry. The token is kept until the tab is closed.

const TOKEN = "loopwright-token";

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (text) => sessionStorage.setItem(TOKEN, text),
  forget: () => sessionStorage.removeItem(TOKEN),
};

/** `status` is 0 if no answer came. Only a 4xx is a refusal: after any other, a command may have applied. */
class Failure extends Error {
  constructor(message, status, command) {
    super(message);
    this.status = status;
    this.refused = status >= 400 && status < 500;
    this.inDoubt = command && !this.refused;
  }
}

async function ask(path, { body, command = false, timeout = 30, read = (answer) => answer.json() }) {
  const headers = { Authorization: `Bearer ${token.get()}` };
  const request = {
    headers,
    cache: "no-store",
    redirect: "error",
    signal: AbortSignal.timeout(1000 * timeout),
  };
  if (body) {
    Object.assign(request, { method: "POST", body: JSON.stringify(body) });
    headers["Content-Type"] = "application/json";
  }
  let answer;
  try {
    answer = await fetch(`api/${path}`, request);
    if (answer.ok) return await read(answer);
  } catch {
    const advice = command ? " Check whether the command took effect before you repeat it." : "";
    throw new Failure(`The service did not answer.${advice}`, 0, command);
  }
  const reason = await answer.json().then(
    (content) => content.error,
    () => null,
  );
  throw new Failure(reason ?? `The service returned HTTP ${answer.status}.`, answer.status, command);
}

export const get = (path, query = {}, options = {}) => ask(`${path}?${new URLSearchParams(query)}`, options);
export const post = (path, body, options = {}) => ask(path, { body, command: true, ...options });
/** A POST that changes nothing. */
export const postQuery = (path, body, options = {}) => ask(path, { body, ...options });

export const unitPath = (unit, rest) => `units/${encodeURIComponent(unit.name)}/${rest}`;
// Not unit/loop, which another loop could have for its own name.
export const loopPath = (unit, loop) =>
  `loops/${encodeURIComponent(loop.name)}?unit=${encodeURIComponent(unit.name)}`;

/** Saves an answer as a file. A plain link could not carry the token. */
export async function download(path, query, name) {
  const blob = await get(path, query, { timeout: 600, read: (answer) => answer.blob() });
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(blob),
    download: name,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

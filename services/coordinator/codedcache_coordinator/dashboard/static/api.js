// Calls to the coordinator. The browser adds the token, as Basic credentials, by itself.

// The document's own URL may hold credentials, and fetch() refuses a URL that inherits them.
const BASE = location.origin + location.pathname;
// Basic credentials count for a change only with this header, which another site cannot add.
const PROOF = ["X-Requested-With", "dashboard"];
const SILENT = "The coordinator does not answer.";
const READ_MILLISECONDS = 15_000;

/** A failed call. Its message is a sentence to show, and its status is 0 if no answer came. */
export class ApiError extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

export function get(path) {
  return call(path, { cache: "no-store", signal: AbortSignal.timeout(READ_MILLISECONDS) });
}

/** Has no time limit, since the answer comes when the work has ended. */
export function post(path, order) {
  const headers = [PROOF, ["Content-Type", "application/json"]];
  return call(path, { method: "POST", headers, body: JSON.stringify(order) });
}

/** Store a File under its name. Unlike fetch(), XMLHttpRequest tells how much has been sent. */
export async function put(file, onProgress) {
  const request = new XMLHttpRequest();
  request.open("PUT", new URL(`v1/files/${encodeURIComponent(file.name)}`, BASE));
  request.setRequestHeader(...PROOF);
  request.upload.onprogress = (event) => onProgress(event.loaded);
  await new Promise((resolve) => {
    request.onloadend = resolve;
    request.send(file);
  });
  if (!request.status) {
    throw new ApiError("The file cannot be read, or the coordinator does not answer.");
  }
  return answer(request.status, request.responseText);
}

async function call(path, options) {
  let response, text;
  try {
    response = await fetch(new URL(path, BASE), options);
    text = await response.text();
  } catch {
    throw new ApiError(SILENT);
  }
  return answer(response.status, text);
}

function answer(status, text) {
  let body;
  try {
    body = JSON.parse(text);
  } catch {
    // A proxy's error page, for one.
    throw new ApiError(`The answer, with HTTP status ${status}, is not the coordinator’s.`, status);
  }
  if (status >= 400) {
    throw new ApiError(body?.detail ?? `The request failed with HTTP status ${status}.`, status);
  }
  return body;
}

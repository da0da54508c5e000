// Calls to the server. Addresses are relative, so they carry the page's token.

/** What went wrong and, for a fault in the model, at which stations, class and key. */
export class Problem extends Error {
  constructor({ message, stations = [], job_class: jobClass = null, comments = [], ...rest }) {
    super(message);
    Object.assign(this, { stations, jobClass, comments, ...rest });
  }
}

const UNREACHABLE = {
  message: "The server does not answer. Is qcore design still running?",
  offline: true,
};

function post(name, request, signal) {
  const headers = { "Content-Type": "application/json" };
  return fetch(`api/${name}`, { method: "POST", headers, body: JSON.stringify(request), signal });
}

async function checked(pending) {
  const answer = await pending.catch(() => null);
  if (!answer || answer.error) throw new Problem(answer?.error ?? UNREACHABLE);
  return answer;
}

export function call(name, request = {}, signal = undefined) {
  // A later run of the server refuses this page's token.
  const read = (response) => (response.status === 403 ? null : response.json());
  return checked(post(name, request, signal).then(read));
}

/** A call that reports its progress line by line. Aborting `signal` stops it on the server. */
export function longCall(name, request, signal, onProgress) {
  async function lastLine(response) {
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ""; ;) {
      const { value, done } = await reader.read();
      if (done) return null;
      const lines = (rest + value).split("\n");
      rest = lines.pop();
      for (const line of lines.map((text) => JSON.parse(text))) {
        if (!("progress" in line)) return line;
        onProgress(line.progress);
      }
    }
  }
  return checked(post(name, request, signal).then(lastLine));
}

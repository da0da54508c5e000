// Calls to the server. Addresses are relative, so they carry the page's token.

/** What went wrong and, for a fault in the model, at which stations and key. */
export class Problem extends Error {
  constructor({ message, stations = [], key = null, job_class = null, conflict, comments = [] }) {
    super(message);
    Object.assign(this, { stations, key, jobClass: job_class, conflict, comments });
  }
}

const UNREACHABLE = { message: "The server does not answer. Is qcore design still running?" };

function post(name, request, signal) {
  const headers = { "Content-Type": "application/json" };
  return fetch(`api/${name}`, { method: "POST", headers, body: JSON.stringify(request), signal });
}

async function checked(pending) {
  const answer = await pending.catch(() => null);
  if (!answer || answer.error) throw new Problem(answer?.error ?? UNREACHABLE);
  return answer;
}

export function call(name, request = {}) {
  return checked(post(name, request).then((response) => response.json()));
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

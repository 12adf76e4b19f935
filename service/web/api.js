// The service's routes and its stream. Addresses are relative, so a proxy may add a prefix.
/** @import { Estimate } from "./types.js" */

const RETRY_MS = [500, 5000];

/** A refusal by the service. */
export class Problem extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  /** @param {string} value */
  set: (value) => sessionStorage.setItem("token", value),
};

/** @param {string} network @param {string} [rest] */
export const route = (network, rest = "") => `v1/networks/${encodeURIComponent(network)}${rest}`;

/**
 * A file is sent as it is, and any other body as JSON.
 * @param {string} path @param {string} [method] @param {Blob | object} [body]
 */
export async function request(path, method = "GET", body = undefined) {
  const headers = new Headers(token.get() ? { authorization: `Bearer ${token.get()}` } : {});
  if (body) headers.set("content-type", body instanceof Blob ? "application/octet-stream" : "application/json");
  const response = await fetch(path, { method, headers, body: body instanceof Blob ? body : JSON.stringify(body) });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The service answered ${response.status}.`);
}

/** @param {Parameters<typeof request>} args @returns {Promise<any>} */
export const json = async (...args) => (await request(...args)).json();

/**
 * Posts a file of any length. Only XMLHttpRequest tells how much has gone.
 * @param {string} path @param {Blob} file @param {(share: number) => void} onProgress @returns {Promise<any>}
 */
export function postFile(path, file, onProgress) {
  return new Promise((answered, failed) => {
    const post = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    post.open("POST", path);
    post.setRequestHeader("content-type", "application/octet-stream");
    if (token.get()) post.setRequestHeader("authorization", `Bearer ${token.get()}`);
    post.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    post.onerror = () => failed(new Error("the connection to the service broke."));
    post.onload = () => (post.status === 200 ? answered(post.response) : failed(new Problem(post.status, post.response?.detail ?? `The service answered ${post.status}.`)));
    post.send(file);
  });
}

/** Undefined in place of the answer that there is no such thing. @template T @param {Promise<T>} answer */
export const ifAny = (answer) => answer.catch((error) => (error instanceof Problem && error.status === 404 ? undefined : Promise.reject(error)));

/**
 * Follows a network's stream, and reconnects until the returned function is called.
 * @param {string} network @param {number} maxHz
 * @param {(estimate: Estimate, isNew: boolean) => void} onEstimate The first of a connection may be old.
 * @param {(isOpen: boolean) => void} onConnection
 */
export function follow(network, maxHz, onEstimate, onConnection) {
  const url = new URL(route(network, `/stream?max_hz=${maxHz}`), location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const secret = btoa(token.get()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  let [pauseMs, timer] = [RETRY_MS[0], 0];
  let socket = connect();

  function connect() {
    const opened = new WebSocket(url, secret ? ["chronoloc", `bearer.${secret}`] : []);
    let count = 0;
    opened.onopen = () => {
      pauseMs = RETRY_MS[0];
      onConnection(true);
    };
    opened.onmessage = (event) => {
      const message = JSON.parse(event.data);
      if (message.type === "estimate") onEstimate(message.estimate, count++ > 0);
    };
    opened.onclose = () => {
      onConnection(false);
      timer = setTimeout(() => (socket = connect()), pauseMs);
      pauseMs = Math.min(2 * pauseMs, RETRY_MS[1]);
    };
    return opened;
  }

  return () => {
    clearTimeout(timer);
    socket.onclose = socket.onmessage = socket.onopen = null;
    socket.close();
  };
}

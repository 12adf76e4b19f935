// Uploads of recordings, captures, descriptions and floor plans.

import { ifAny, json, postFile, request, route } from "./api.js";
import { ask, causeOf, field, find, onSubmit } from "./dom.js";
import { FloorPlan } from "./floor-plan.js";
import { firstWidthM } from "./floor-panel.js";
import { NO_ESTIMATE } from "./site.js";
import { counted } from "./words.js";

const POLL_MS = 500;
const NAME_CHARS = 64;
/** The order in which a network's files are sent. */
const KINDS = ["description", "rounds", "picture"];

/** @typedef {{ file: File, kind: string }} Chosen */
/** @typedef {(text: string, share?: number) => void} Report */

/** @param {string} name */
const named = (name) => field(`#upload [name="${name}"]`);

/** The service tells rounds from a capture. @param {File} file */
async function kindOf(file) {
  if (file.type.startsWith("image/")) return "picture";
  // Without its zeros, UTF-16 reads as ASCII.
  const start = (await file.slice(0, 4096).text()).replaceAll("\0", "");
  const hasKeys = /^\s*(\[+(nodes|bodies|distances|fences|geo)\b|(dimensions|antenna_delay_ns|counter_bits)\s*=)/m.test(start);
  const isJson = /\.json$/i.test(file.name) && /"(dimensions|nodes|distances|bodies|antenna_delay_ns)"\s*:/.test(start) && !/"(messages|ranges)"\s*:/.test(start);
  return /\.toml$/i.test(file.name) || hasKeys || isJson ? "description" : "rounds";
}

/** @returns {Promise<Chosen[]>} */
async function chosenFiles() {
  const chosen = await Promise.all([...(named("file").files ?? [])].map(async (file) => ({ file, kind: await kindOf(file) })));
  return chosen.sort((a, b) => KINDS.indexOf(a.kind) - KINDS.indexOf(b.kind));
}

/** `name`, with the first number that no network has. @param {string} name */
async function freeName(name) {
  const taken = (await json("v1/networks")).networks.map((/** @type {{ name: string }} */ network) => network.name);
  for (let number = 2; ; number++) {
    const free = `${name.slice(0, NAME_CHARS - 4)}-${number}`;
    if (!taken.includes(free)) return free;
  }
}

/** Asks before a network that exists is changed. @param {string} name @param {Chosen[]} chosen */
async function destination(name, chosen) {
  const existing = await ifAny(json(route(name)));
  if (!existing) return { name, isNew: true };
  const has = (/** @type {string} */ kind) => chosen.some((one) => one.kind === kind);
  const effects = [has("rounds") && "mix these rounds with its own", has("description") && "replace its whole description", has("picture") && "set its floor plan"];
  const question = `The network “${name}” exists, and holds ${counted(existing.round_count, "round")}. This would ${effects.filter(Boolean).join(", and ")}.`;
  const [other, same] = [await freeName(name), has("rounds") ? `Add to ${name}` : `Change ${name}`];
  const answer = await ask(question, same, ...(has("rounds") ? [`Create ${other}`] : []));
  return answer ? { name: answer === same ? name : other, isNew: answer !== same } : undefined;
}

/** Returns what to tell the user. @param {string} network @param {File} file @param {Report} report */
async function sendRounds(network, file, report) {
  const options = ["board_id", "rate_hz"].map((name) => [name, named(name).value.trim()]).filter(([, value]) => value);
  const countNow = async () => (await ifAny(json(route(network))))?.round_count ?? 0;
  const before = await countNow();
  let [share, isDone] = [0, false];
  const poller = setInterval(async () => {
    const stored = share < 1 ? 0 : (await countNow().catch(() => before)) - before;
    if (share === 1 && !isDone) report(stored > 0 ? `Storing ${file.name}: ${counted(stored, "round")} so far…` : `Checking ${file.name}…`);
  }, POLL_MS);
  try {
    const { stored, duplicates, format, notes } = await postFile(route(network, `/imports?${new URLSearchParams(options)}`), file, (sent) => {
      share = sent;
      report(`Sending ${file.name}: ${Math.floor(100 * share)} %`, share);
    });
    const source = format === "rounds" ? "" : `, a capture in the ${format} format`;
    return [`Stored ${counted(stored, "round")} from ${file.name}${source}.`, ...(duplicates ? [`It had ${duplicates} already.`] : []), ...notes].join(" ");
  } finally {
    isDone = true;
    clearInterval(poller);
  }
}

/** @param {string} network @param {Chosen} chosen @param {Report} report */
async function send(network, { file, kind }, report) {
  report(`Sending ${file.name}…`);
  if (kind === "rounds") return sendRounds(network, file, report);
  if (kind === "description") return json(route(network), "PUT", file.size ? file : {}).then(() => `${file.name} is its description.`);
  if (!(await ifAny(json(route(network))))) await json(route(network), "PUT", {});
  const plan = new FloorPlan(network, () => {});
  await plan.load();
  await plan.upload(file, firstWidthM((await ifAny(json(route(network, "/estimates/latest")))) ?? NO_ESTIMATE));
  return `${file.name} is its floor plan; set the scale under Floor plan.`;
}

/** @param {Chosen[]} chosen @param {{ name: string, isNew: boolean }} network @param {Report} report */
async function sendAll(chosen, { name, isNew }, report) {
  /** @type {string[]} */ const receipts = [];
  for (const one of chosen) {
    try {
      receipts.push(await send(name, one, report));
    } catch (error) {
      // A network that got no rounds would only be in the way of the next try.
      const isEmpty = isNew && (await ifAny(json(route(name))))?.round_count === 0;
      if (isEmpty) await request(route(name), "DELETE");
      throw new Error([`${one.file.name}: ${causeOf(error)}`, ...(isEmpty ? [] : receipts)].join(". "), { cause: error });
    }
  }
  report("Estimating from the whole recording…");
  // If this fails, the page tries again when it opens the network, and says why.
  if ((await json(route(name))).round_count) await json(route(name, "/estimates"), "POST", {}).catch(() => {});
  return receipts.join(" ");
}

/** @param {() => string | undefined} openName @param {(network: string) => Promise<void>} reopen @param {() => void} showForm */
export function startUpload(openName, reopen, showForm) {
  const [files, bar] = [named("file"), /** @type {HTMLProgressElement} */ (find("#upload progress"))];
  let suggested = "";
  const suggest = async () => {
    const chosen = await chosenFiles();
    const rounds = chosen.find(({ kind }) => kind === "rounds");
    if (named("network").value !== suggested) return;
    named("network").value = suggested = (rounds ? undefined : openName()) ?? (rounds ?? chosen[0])?.file.name.replace(/(?<=.)\.[^.]*$/, "").slice(0, NAME_CHARS) ?? "";
  };
  files.onchange = suggest;
  document.ondragover = (event) => event.preventDefault();
  document.ondrop = (event) => {
    if (!event.dataTransfer?.files.length || event.target === field('[name="picture"]')) return;
    event.preventDefault();
    files.files = event.dataTransfer.files;
    showForm();
    suggest();
  };
  onSubmit("#upload", async (_, say) => {
    const chosen = await chosenFiles();
    if (chosen.filter(({ kind }) => kind === "description").length > 1) throw new Error("a network has one description, and these files hold several.");
    const network = await destination(named("network").value, chosen);
    if (!network) return "Nothing was uploaded.";
    const receipt = await sendAll(chosen, network, (text, share) => {
      say(text);
      bar.hidden = false;
      if (share === undefined) bar.removeAttribute("value");
      else bar.value = share;
    }).finally(() => (bar.hidden = true));
    files.value = named("network").value = suggested = "";
    await reopen(network.name);
    return receipt;
  });
}

// Chooses the screen and the network, and draws the views when something changes.
/** @import { Estimate } from "./types.js" */

import { Problem, json, route, token } from "./api.js";
import { openTab, showTab, startTabs, startTheme } from "./chrome.js";
import { startData } from "./data.js";
import { field, find, onSubmit, setOptions, setText } from "./dom.js";
import { Timeline } from "./history.js";
import { MapView } from "./map.js";
import { Site } from "./site.js";
import { showBridges, showStatus } from "./status.js";
import { showSurvey, startSurvey } from "./survey.js";
import { showLinks, showNodes } from "./tables.js";
import { duration } from "./words.js";

const POLL_MS = 2000;
/** Text that changes faster cannot be read. */
const PANEL_MS = 400;
/** @type {Record<string, (site: Site, estimate: Estimate) => void>} */
const PANELS = { status: showStatus, nodes: showNodes, links: showLinks, survey: showSurvey };

/** @type {Site | undefined} */ let site;
/** @type {"starting" | "answers" | "refuses" | "unreachable"} */ let service = "starting";
let [isDrawDue, panelTimer, panelMs] = [false, 0, -Infinity];

function current() {
  if (!site) throw new Error("no network is open.");
  return site;
}

/** The pill's word and tone, and the sentence over the map. @returns {string[]} */
function connection() {
  if (service === "refuses") return ["Locked", "doubt", ""];
  if (service === "unreachable" || site?.isConnected === false) return ["Reconnecting…", "bad", "The service does not answer. This is the last that it sent."];
  if (!site?.latest) return [service === "starting" ? "Connecting" : "Waiting for rounds", "", ""];
  if (site.held) return ["History", "doubt", timeline.notice];
  if (!site.staleMs) return ["● Live", "good", ""];
  return ["Not live", "doubt", Number.isFinite(site.staleMs) ? `The newest round is ${duration(site.staleMs / 1000)} old.` : "No new rounds are coming."];
}

function render() {
  isDrawDue = false;
  const estimate = service === "refuses" ? undefined : site?.shown;
  find("#sign-in").hidden = service !== "refuses";
  find("#site").hidden = !estimate;
  find("#welcome").hidden = Boolean(estimate) || service !== "answers" || (site !== undefined && site.description.round_count !== 0);
  find("#change-token").hidden = !token.get() || service === "refuses";
  const uploadHome = find(estimate ? "#data-upload" : "#welcome-upload");
  if (!uploadHome.children.length) uploadHome.append(find("#upload"));
  const [word, tone, notice] = connection();
  setText(find("#connection"), word);
  find("#connection").className = `pill ${tone}`;
  setText(find("#notice"), timeline.trouble || notice);
  find("#notice").hidden = !timeline.trouble && !notice;
  if (!site || !estimate) return;
  find("#site").classList.toggle("stale", !site.held && tone !== "good");
  map.render(site);
  timeline.show(site, estimate);
  const waitMs = panelMs + PANEL_MS - performance.now();
  clearTimeout(panelTimer);
  if (waitMs > 0) {
    panelTimer = setTimeout(changed, waitMs);
  } else {
    panelMs = performance.now();
    PANELS[openTab()]?.(site, estimate);
  }
}

function changed() {
  if (!isDrawDue) requestAnimationFrame(render);
  isDrawDue = true;
}

/** After the user's own act, the panel does not wait its turn. */
function acted() {
  panelMs = -Infinity;
  changed();
}

/** Reads the list of networks, and opens the one in the address, or else the newest. */
async function refresh() {
  /** @type {{ name: string, node_count: number, time: string | null }[]} */
  const networks = (await json("v1/networks")).networks;
  const wanted = new URLSearchParams(location.hash.slice(1)).get("network") ?? (site?.latest && site.name);
  const newest = networks.toSorted((a, b) => Date.parse(b.time ?? "1970") - Date.parse(a.time ?? "1970") || b.node_count - a.node_count)[0];
  const chosen = networks.find(({ name }) => name === wanted) ?? newest;
  if (chosen?.name !== site?.name) {
    site?.close();
    site = chosen && new Site(chosen.name, chosen.node_count, changed);
  }
  setOptions(find("#network"), networks.map(({ name }) => name));
  if (site && document.activeElement !== find("#network")) field("#network").value = site.name;
  find("#network").hidden = !site;
  document.title = site ? `${site.name} · Chronoloc` : "Chronoloc";
  const flags = [`--service ${new URL(".", location.href).href.slice(0, -1)}`, token.get() && "--token-file token.txt"];
  setText(find("#bridge-command"), `chronoloc-bridge run --port /dev/ttyACM0 ${flags.join(" ")}`.trim());
  service = "answers";
  changed();
  showBridges(site ? (await json(route(site.name, "/bridges"))).bridges : []);
}

async function poll() {
  try {
    if (service !== "refuses") await refresh();
  } catch (error) {
    service = error instanceof Problem && error.status === 401 ? "refuses" : "unreachable";
  }
  changed();
  setTimeout(poll, POLL_MS);
}

/** @param {string} network */
async function open(network) {
  history.replaceState(null, "", `#${new URLSearchParams({ network })}`);
  await refresh();
}

const map = new MapView((id) => {
  Object.assign(current(), { node: id, link: undefined });
  if (id !== undefined && ["status", "data"].includes(openTab())) showTab("nodes");
  acted();
});
const timeline = new Timeline(current);
startTheme(changed);
startTabs(acted);
startSurvey(current);
startData(current, open);
["click", "change"].forEach((kind) => find("aside").addEventListener(kind, acted));
find("#edit-node").onclick = () => find("#tab-survey").click();
find("#network").onchange = () => open(field("#network").value).catch(changed);
find("#change-token").onclick = () => {
  service = "refuses";
  changed();
};
onSubmit("#sign-in", async () => {
  const text = field('[name="token"]').value.trim();
  if (!/^[!-~]+$/.test(text)) throw new Error("a token is printable ASCII, with no spaces.");
  token.set(text);
  site?.close();
  site = undefined;
  await refresh();
  return "";
});
poll();

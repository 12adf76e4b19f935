// Chooses the screen and the network, and draws the views when something changes.
/** @import { Guide } from "./steps.js" */
/** @import { Estimate, Tool } from "./types.js" */

import { Problem, ifAny, json, route, token } from "./api.js";
import { openTab, showTab, startTabs, startTheme } from "./chrome.js";
import { startData } from "./data.js";
import { field, find, isDue, onSubmit, setMessage, setOptions, setText } from "./dom.js";
import { fenceTool, showFences, startFences } from "./fences.js";
import { floorTool, showFloor, startFloor } from "./floor-panel.js";
import { MapView } from "./map.js";
import { plannerTool, showPlanner, startPlanner } from "./planner.js";
import { Player } from "./player.js";
import { focusRows } from "./sheet.js";
import { Site } from "./site.js";
import { showStatus } from "./status.js";
import { showSurvey, startSurvey } from "./survey.js";
import { isSought, showLinks, showNodes } from "./tables.js";
import { showTracks, startTracks } from "./track-panel.js";
import { startUpload } from "./upload.js";
import { duration } from "./words.js";

const POLL_MS = 2000;
/** Text that changes faster cannot be read. */
const PANEL_MS = 300;
const OLD_AXES = "The map's axes have changed. What was stored before that is drawn in the old axes, and so in the wrong place. To redo the tracks, press “Estimate and smooth it” under Tracks.";
/** @type {Record<string, (site: Site, estimate: Estimate, guide: Guide) => void>} */
const PANELS = { status: showStatus, nodes: showNodes, links: showLinks, tracks: showTracks, fences: showFences, survey: showSurvey, floor: showFloor, planner: showPlanner };
/** @type {Record<string, (site: Site) => Tool | undefined>} */
const TOOLS = { fences: fenceTool, floor: floorTool, planner: plannerTool };

/** @type {Site | undefined} */ let site;
/** @type {"starting" | "answers" | "refuses" | "unreachable"} */ let service = "starting";
let [isDrawDue, panelTimer, panelMs] = [false, 0, -Infinity];

function current() {
  if (!site) throw new Error("no network is open.");
  return site;
}

const isUploading = () => find("#upload").ariaBusy === "true";

/** The pill's word and tone, and the sentence over the map. @returns {string[]} */
function connection() {
  if (service === "refuses") return ["Locked", "doubt", ""];
  if (service === "unreachable" || site?.isConnected === false) return ["Reconnecting…", "bad", "The service does not answer. This is the last that it sent."];
  if (site?.isEstimating) return ["Estimating", "", ""];
  if (!site?.latest || !site.isLoaded) return [service === "starting" || site?.latest ? "Connecting" : "Waiting for measurements", "", ""];
  if (site.isRecording) return ["Recording", "", ""];
  if (site.isHistory) return ["History", "doubt", player.notice];
  if (!site.staleMs) return ["● Live", "good", ""];
  return ["Not live", "doubt", Number.isFinite(site.staleMs) ? `The newest measurement is ${duration(site.staleMs / 1000)} old.` : "No new measurements are coming."];
}

/** Moves a part that two screens share. @param {string} part @param {string} home */
function house(part, home) {
  if (find(part).parentElement !== find(home)) find(home).append(find(part));
}

/** @param {Site} site */
function showPanel(site) {
  const waitMs = panelMs + PANEL_MS - performance.now();
  clearTimeout(panelTimer);
  if (waitMs > 0) {
    panelTimer = setTimeout(changed, waitMs);
    return;
  }
  panelMs = performance.now();
  const { shown } = site;
  PANELS[openTab()]?.(site, shown, guide);
  const ids = shown.nodes.map((node) => node.id);
  if (isDue(find("#node-names"), ids)) find("#node-names").replaceChildren(...ids.map((id) => new Option(id, id)));
}

function render() {
  isDrawDue = false;
  const shown = service === "refuses" ? undefined : site;
  find("#sign-in").hidden = service !== "refuses";
  find("#site").hidden = !shown;
  find("#welcome").hidden = Boolean(shown) || service !== "answers";
  find("#change-token").hidden = !token.get() || service === "refuses";
  house("#upload", shown ? "#data-upload" : "#welcome-upload");
  house("#connect", shown?.description.round_count === 0 ? "#status-connect" : "#welcome-connect");
  const [word, tone, notice] = connection();
  setText(find("#connection"), word);
  find("#connection").className = `pill ${tone}`;
  if (!shown) return;
  player.show(shown);
  showPanel(shown);
  const [tool, isPlanning] = [TOOLS[openTab()]?.(shown), openTab() === "planner"];
  const said = shown.activity || (tone !== "bad" && (!isPlanning && shown.hasOldAxes ? OLD_AXES : tool?.hint)) || notice;
  setMessage(find("#notice"), said);
  find("#notice").hidden = !said;
  find("#site").classList.toggle("stale", !isPlanning && (tone === "bad" || word === "Not live"));
  find("#heat-legend").hidden = !isPlanning;
  ["#legend", "#timeline", "#search"].forEach((part) => (find(part).hidden = isPlanning || !shown.latest));
  map.show(shown, tool);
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
    field("#search").value = "";
  }
  setOptions(find("#network"), networks.map(({ name }) => name));
  if (site && document.activeElement !== find("#network")) field("#network").value = site.name;
  find("#network").hidden = !site;
  document.title = site ? `${site.name} · Chronoloc` : "Chronoloc";
  const flags = [`--service ${new URL(".", location.href).href.slice(0, -1)}`, site && `--network '${site.name.replaceAll("'", "'\\''")}'`, token.get() && "--token-file token.txt"];
  setText(find("#bridge-command"), `chronoloc-bridge run --port /dev/ttyACM0 ${flags.filter(Boolean).join(" ")}`);
  service = "answers";
  changed();
  if (site) await ifAny(site.refresh());
}

async function poll() {
  try {
    // A network that is being uploaded is opened once it is whole.
    if (service !== "refuses" && !isUploading()) await refresh();
  } catch (error) {
    service = error instanceof Problem && error.status === 401 ? "refuses" : "unreachable";
  }
  changed();
  setTimeout(poll, POLL_MS);
}

/** Opens a network afresh, or with no name the newest. @param {string} [network] */
async function open(network) {
  history.replaceState(null, "", network === undefined ? location.pathname : `#${new URLSearchParams({ network })}`);
  site?.close();
  site = undefined;
  await refresh();
}

/** @type {Guide} */
const guide = {
  tab(name) {
    showTab(name);
    find(`#tab-${name}`).focus();
    panelMs = -Infinity;
    render();
  },
  locate(id) {
    const position = current().shown.nodes.find((node) => node.id === id)?.position;
    Object.assign(current(), { node: id, link: undefined });
    if (position) map.centreOn(position);
    acted();
  },
};

function startSearch() {
  const search = field("#search");
  const ids = () => current().shown.nodes.map((node) => node.id);
  search.oninput = () => (ids().includes(search.value) ? guide.locate(search.value) : acted());
  search.onkeydown = (event) => {
    const found = ids().includes(search.value) ? search.value : ids().find(isSought);
    if (event.key !== "Enter" || found === undefined) return;
    guide.locate(found);
    if (["status", "data"].includes(openTab())) showTab("nodes");
  };
}

const map = new MapView((id) => {
  Object.assign(current(), { node: id, link: undefined });
  if (id !== undefined && ["status", "data"].includes(openTab())) showTab("nodes");
  acted();
});
const player = new Player(current);
startTheme(changed);
startTabs(acted);
startSearch();
[startSurvey, startTracks, startFences, startPlanner].forEach((start) => start(current));
startFloor(current, () => {
  render();
  map.refit();
});
startData(current, open);
startUpload(() => site?.name, open, () => site && guide.tab("data"));
["click", "change"].forEach((kind) => find("aside").addEventListener(kind, acted));
find("#edit-node").onclick = () => {
  guide.tab("survey");
  focusRows([current().node ?? ""], "x");
};
find("#network").onchange = () => open(field("#network").value).catch(changed);
find("#change-token").onclick = () => {
  service = "refuses";
  changed();
};
onSubmit("#new-site", async () => {
  const name = field('[name="site"]').value;
  if (!(await ifAny(json(route(name))))) await json(route(name), "PUT", {});
  showTab("planner");
  return open(name).then(() => "");
});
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

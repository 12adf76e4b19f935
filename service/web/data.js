// The Files tab: downloads, and renaming and deleting the network.
/** @import { Site } from "./site.js" */
/** @import { Estimate } from "./types.js" */

import { json, request, route } from "./api.js";
import { ask, field, onSubmit, saveAs } from "./dom.js";
import { spanQuery } from "./tracks.js";
import { counted, sigmaM } from "./words.js";

/** A cell that no spreadsheet runs as a formula. @param {string} text */
const textCell = (text) => `"${text.replace(/^(?=[\s=+\-@'])/, "'").replaceAll('"', '""')}"`;

/** @param {Estimate} estimate */
function positionsCsv(estimate) {
  const axes = (/** @type {number[] | null | undefined} */ point) => [0, 1, 2].map((axis) => point?.[axis]);
  const rows = estimate.nodes.map((node) => [
    estimate.time, textCell(node.id), node.status, node.stale, ...axes(node.position), sigmaM(node),
    ...axes(node.rival_position), node.clock?.skew_ppm, node.clock?.offset_s,
  ]);
  return ["time,node,status,stale,x_m,y_m,z_m,sigma_m,rival_x_m,rival_y_m,rival_z_m,skew_ppm,offset_s", ...rows, ""].join("\r\n");
}

/** The end of the file's name, and its contents. @param {Site} site @param {string} kind @returns {Promise<[string, BlobPart]>} */
async function contents({ name, shown, spanMs }, kind) {
  if (kind === "positions") return ["positions.csv", positionsCsv(shown)];
  if (kind === "estimate") return ["estimate.json", JSON.stringify(shown)];
  if (kind === "network") return ["network.json", JSON.stringify({ ...(await json(route(name))), round_count: undefined }, null, 2)];
  const response = await request(route(name, `/rounds?${new URLSearchParams({ format: kind, ...spanQuery(spanMs) })}`));
  return [`rounds.${kind}`, await response.blob()];
}

/** @param {Site} site @param {(network?: string) => Promise<void>} open */
async function remove({ name, description }, open) {
  const question = `Delete ${name}, with its ${counted(description.round_count ?? 0, "round")}, its tracks, its description and its floor plan? This cannot be undone.`;
  if (!(await ask(question, `Delete ${name}`))) return "Nothing was deleted.";
  await request(route(name), "DELETE");
  localStorage.removeItem(`layout:${name}`);
  await open();
  return `${name} is deleted.`;
}

/** @param {Site} site @param {string} name @param {(network?: string) => Promise<void>} open */
async function rename(site, name, open) {
  const warning = `A bridge sends to ${site.name}, and will create it again unless you restart it with the new name.`;
  if (site.bridges.some((bridge) => bridge.online) && !(await ask(warning, "Rename anyway"))) return "Nothing was changed.";
  await request(route(site.name, "/rename"), "POST", { name });
  localStorage.setItem(`layout:${name}`, localStorage.getItem(`layout:${site.name}`) ?? "{}");
  await open(name);
  return `It is now called ${name}.`;
}

/** @param {() => Site} site @param {(network?: string) => Promise<void>} open */
export function startData(site, open) {
  onSubmit("#download", async (kind) => {
    const [ending, part] = await contents(site(), kind);
    return saveAs(`${site().name}-${ending}`, part);
  });
  onSubmit("#manage", (button) => (button === "delete" ? remove(site(), open) : rename(site(), field('[name="new-name"]').value, open)));
}

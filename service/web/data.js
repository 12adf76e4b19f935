// The Data tab: uploads, batch estimates and downloads.
/** @import { Site } from "./site.js" */
/** @import { Estimate } from "./types.js" */

import { json, request, route } from "./api.js";
import { element, field, onSubmit } from "./dom.js";
import { sigmaM } from "./words.js";

/** The chosen time, with an open end left out. */
function span() {
  const ends = ["from", "to"].map((name) => [name, field(`#batch [name="${name}"]`).value]);
  return Object.fromEntries(ends.filter(([, value]) => value).map(([name, value]) => [name, new Date(value).toISOString()]));
}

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
async function contents({ name, shown }, kind) {
  if (kind === "positions" && shown) return ["positions.csv", positionsCsv(shown)];
  if (kind === "estimate") return ["estimate.json", JSON.stringify(shown)];
  if (kind === "network") return ["network.json", JSON.stringify({ ...(await json(route(name))), round_count: undefined }, null, 2)];
  const response = await request(route(name, `/rounds?${new URLSearchParams({ format: kind, ...span() })}`));
  return [`rounds.${kind}`, await response.blob()];
}

/** @param {() => Site} site @param {(network: string) => Promise<void>} open */
export function startData(site, open) {
  const [file, network] = ["file", "network"].map((name) => field(`#upload [name="${name}"]`));
  file.onchange = () => (network.value = file.files?.[0]?.name.replace(/\.[^.]*$/, "").slice(0, 64) ?? "");
  onSubmit("#upload", async () => {
    const { stored, duplicates } = await json(route(network.value, "/rounds"), "POST", file.files?.[0]);
    await open(network.value);
    const receipt = `Stored ${stored} rounds, and had ${duplicates} already.`;
    return json(route(network.value, "/estimates"), "POST", {}).then(() => receipt, (error) => `${receipt} No estimate over all of them: ${error.message}`);
  });
  onSubmit("#batch", async () => `The map shows the estimate from ${(await site().estimate(span())).solver.receptions_used} receptions.`);
  onSubmit("#download", async (kind) => {
    const [ending, part] = await contents(site(), kind);
    const link = element("a", { href: URL.createObjectURL(new Blob([part])), download: `${site().name}-${ending}` });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
    return `Saved as ${link.download}.`;
  });
}

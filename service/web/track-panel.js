// The Tracks tab: which tracks to show, a chart of one, and their export.
/** @import { Site } from "./site.js" */
/** @import { Estimate, TrackPoint } from "./types.js" */

import { request } from "./api.js";
import { chart } from "./chart.js";
import { field, find, isDue, onSubmit, saveAs, setOptions, setText } from "./dom.js";
import { kindOf } from "./player.js";
import { countUpTo, spanQuery, tracksRoute } from "./tracks.js";
import { clockTime, counted } from "./words.js";

/** @param {string} name */
const named = (name) => field(`#tracks [name="${name}"]`);

function typedSpanMs() {
  const [fromMs, toMs] = ["from", "to"].map((name) => new Date(named(name).value).getTime());
  if (fromMs > toMs) throw new Error("From is later than To.");
  return [Number.isNaN(fromMs) ? -Infinity : fromMs, Number.isNaN(toMs) ? Infinity : toMs];
}

/** @param {Site} site @param {string} button */
async function useSpan(site, button) {
  site.spanMs = typedSpanMs();
  const query = spanQuery(site.spanMs);
  if (button === "export") {
    const response = await request(tracksRoute(site.name, kindOf(site), { ...query, format: "csv" }));
    return saveAs(`${site.name}-${kindOf(site)}-tracks.csv`, await response.blob());
  }
  const estimate = button === "smooth" ? await site.estimate(query) : undefined;
  site.release();
  site.choices.trailS = Infinity;
  if (Number.isFinite(site.spanMs[1])) site.cursorMs = site.spanMs[1];
  if (!estimate) return "The timeline and the trails cover this span.";
  [site.held, site.choices.kind] = [estimate, "smoothed"];
  return `The map shows the estimate from ${counted(estimate.solver.receptions_used, "measurement")}.`;
}

/** @param {() => Site} site */
export function startTracks(site) {
  named("trail").onchange = () => (site().choices.trailS = Number(named("trail").value));
  named("kind").onchange = () => (site().choices.kind = named("kind").value);
  named("subject").onchange = () => (site().node = named("subject").value);
  onSubmit("#span-form", (button) => useSpan(site(), button).finally(site().changed));
}

/** @param {Site} site @param {number} moving */
function about(site, moving) {
  const [kind, { tracks }] = [kindOf(site), site];
  if (!moving) return "Nothing moves here. Mark a node as moving under Survey to follow it.";
  if (tracks === site.recent) return "These are the live positions since the page was opened. Press Play to go back in time.";
  if (!tracks) return "Reading the tracks…";
  if (!tracks.count) return kind === "smoothed" ? "This span has not been smoothed yet. The button below does that." : "No live positions are stored for this span.";
  const part = tracks.coveredMs[1] < site.spanMs[1] ? ` The span is long, so the map holds it up to ${clockTime(tracks.coveredMs[1])}, and reads on as it plays.` : "";
  return (kind === "smoothed" ? "Each position also uses the rounds that came after it." : "Each position uses only the rounds up to its time, as a robot would have got it.") + part;
}

/** @param {Site} site @param {Estimate} estimate */
export function showTracks(site, estimate) {
  const ids = [...(estimate.bodies ?? []), ...estimate.nodes.filter((node) => node.mobile)].map(({ id }) => id);
  setOptions(named("subject"), ids);
  if (site.node !== undefined && ids.includes(site.node)) named("subject").value = site.node;
  if (isDue(named("trail"), site.trailS)) named("trail").value = String(site.trailS);
  if (isDue(named("kind"), kindOf(site))) named("kind").value = kindOf(site) === "smoothed" ? "smoothed" : "live";
  if (isDue(named("from"), site.name)) named("from").value = named("to").value = "";
  setText(find("#track-about"), about(site, ids.length));
  const points = site.tracks?.byId.get(named("subject").value) ?? [];
  const now = points[countUpTo(points, site.cursorMs ?? Infinity) - 1];
  /** @type {[string, number, (point: TrackPoint) => number | null | undefined, number?][]} */
  const figures = [..."xyz".slice(0, site.description.dimensions)].map((axis, k) => [`${axis} (m)`, 2, (point) => point.position?.[k]]);
  figures.push(["Expected error, sigma (m)", 3, (point) => point.sigma_m]);
  if (points[0]?.body) figures.push(["Heading (°)", 0, (point) => point.heading_deg, 180]);
  const charts = figures.map(([title, digits, read, longestStep]) => chart(title, digits, points.map((point) => [point.ms, read(point) ?? NaN]), now && read(now), site.cursorMs, longestStep));
  find("#tracks .charts").replaceChildren(...(points.length ? charts : []));
}

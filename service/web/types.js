// The parts of the API's types that the page uses. api-spec/openapi.json has them in full.

/**
 * @typedef {object} NodeEstimate
 * @property {string} id
 * @property {"located" | "ambiguous" | "unlocatable"} status
 * @property {number[] | null} position
 * @property {number[][] | null} covariance
 * @property {number[]} [rival_position]
 * @property {number[]} [velocity]
 * @property {string} [reason]
 * @property {boolean} anchor
 * @property {boolean} mobile
 * @property {boolean} stale
 * @property {number | null} silent_s
 * @property {{ antenna_delay_ns: number }} [antenna_delay]
 * @property {{ offset_s: number, skew_ppm: number } | null} clock
 *
 * @typedef {{ id: string, status: NodeEstimate["status"], position: number[] | null, covariance: number[][] | null,
 *   heading_deg?: number | null, heading_sigma_deg?: number | null, stale: boolean, reason?: string }} Body
 * @typedef {{ time: string | null, id: string, body?: boolean, status: NodeEstimate["status"], position: number[] | null,
 *   sigma_m: number | null, stale?: boolean, heading_deg?: number | null, heading_sigma_deg?: number | null }} TrackPoint
 * @typedef {{ action: string, message: string, nodes: string[], position?: number[] }} Step
 * @typedef {{ outcome: string, summary: string, steps: Step[] }} Verdict
 * @typedef {{ a: string, b: string, range_m: number | null, residual_m: number | null, suspect: boolean,
 *   noise_m: number | null, receptions: number }} Link
 * @typedef {{ rigid: boolean, rank: number, needed: number }} Rank
 * @typedef {{ clock: Rank, distance: Rank, joint: Rank, globally_rigid: boolean,
 *   passive_nodes?: string[], suggested_links: string[][], advice: string[] }} Rigidity
 *
 * @typedef {object} Estimate
 * @property {string | null} time
 * @property {number} last_round
 * @property {string} frame
 * @property {string | null} reference_node
 * @property {{ antenna_delay_ns: number } | null} antenna_delay
 * @property {NodeEstimate[]} nodes
 * @property {Body[]} [bodies]
 * @property {Verdict} [verdict]
 * @property {boolean} [assumed_flat]
 * @property {Link[]} links
 * @property {Rigidity} rigidity
 * @property {{ receptions_used: number }} solver
 * @property {{ code: string, message: string }[]} warnings
 *
 * @typedef {{ position?: number[], height?: number, height_range?: number[], mobile?: boolean,
 *   antenna_delay_ns?: number }} NodeDescription
 * @typedef {{ polygon?: number[][], center?: number[], radius_m?: number }} Fence
 * @typedef {{ dimensions: number, link_bias_m: number, antenna_delay_ns?: number, round_count?: number,
 *   counter_bits?: number, fences?: Record<string, Fence>, bodies?: Record<string, { tags: Record<string, number[]> }>,
 *   distances?: { a: string, b: string, m: number }[], nodes?: Record<string, NodeDescription> }} Description
 *
 * @typedef {{ metres_per_pixel: number, origin_m: number[], turn_deg: number, mirrored: boolean, scaled: boolean }} Placement
 * @typedef {{ median_m: number | null, p90_m: number | null, covered_share: number }} Coverage
 * @typedef {{ grid: { origin_m: number[], step_m: number[], sigma_m: (number | null)[][] }, coverage: Coverage,
 *   self_survey: { possible: boolean, sigma_m: Record<string, number> },
 *   next_board: { position: number[], coverage: Coverage } | null, advice: string[] }} Forecast
 *
 * @typedef {{ id: string, online: boolean, silent_s: number, health: { rounds_per_s: number, bad_frames: number,
 *   backlog_rounds: number, problem?: string, ports: { problem?: string }[] } }} Bridge
 */

/**
 * What an open tab does with the map. Points are in metres.
 * @typedef {object} Tool
 * @property {string} hint What to do, said over the map.
 * @property {(point: number[], node?: string) => void} click
 * @property {(isNear: (point: number[]) => boolean, node?: string) => Drag | undefined} [grab]
 * @property {(pen: import("./pen.js").Pen) => void} paint
 * @property {(estimate: Estimate) => Estimate} [adjust] Gives what to draw in place of the estimate.
 * @property {number[][]} [extent] What the view should hold besides.
 *
 * @typedef {(point: number[], isDropped: boolean) => void} Drag
 */

export {};

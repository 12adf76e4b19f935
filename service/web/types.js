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
 * @property {{ offset_s: number, skew_ppm: number } | null} clock
 *
 * @typedef {{ a: string, b: string, range_m: number | null, residual_m: number | null, suspect: boolean,
 *   noise_m: number | null, receptions: number }} Link
 * @typedef {{ rigid: boolean, rank: number, needed: number }} Rank
 * @typedef {{ clock: Rank, distance: Rank, joint: Rank, laman_plus_one: boolean, globally_rigid: boolean,
 *   passive_nodes?: string[], suggested_links: string[][], advice: string[] }} Rigidity
 *
 * @typedef {object} Estimate
 * @property {string | null} time
 * @property {number} last_round
 * @property {string} frame
 * @property {string | null} reference_node
 * @property {{ antenna_delay_ns: number } | null} antenna_delay
 * @property {NodeEstimate[]} nodes
 * @property {Link[]} links
 * @property {Rigidity} rigidity
 * @property {{ receptions_used: number }} solver
 * @property {{ code: string, message: string }[]} warnings
 *
 * @typedef {{ position?: number[], height?: number, height_range?: number[], mobile?: boolean }} NodeDescription
 * @typedef {{ dimensions: number, link_bias_m: number, antenna_delay_ns?: number, round_count?: number,
 *   distances?: { a: string, b: string, m: number }[], nodes?: Record<string, NodeDescription> }} Description
 *
 * @typedef {{ id: string, online: boolean, silent_s: number, health: { rounds_per_s: number, bad_frames: number,
 *   backlog_rounds: number, problem?: string, ports: { problem?: string }[] } }} Bridge
 */

export {};

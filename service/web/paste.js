// Cells that were copied from a spreadsheet, and where they go in the table of nodes.

/** What people call each of the table's columns, in their order. */
const COLUMN_NAMES = [/^x$/, /^y$/, /^(z|h|height)$/, /^(low|lowest|min)/, /^(high|highest|max)$/, /^(moves|mobile|moving)$/];
const NODE_NAME = /^(node|id|name|board|anchor|tag|)$/;
const HEIGHT_COLUMN = 2;

/** Rows of cells. A comma parts cells only if nothing else does, and is no decimal comma. @param {string} text */
export function cellsOf(text) {
  const lines = text.replace(/^\ufeff/, "").replace(/[\r\n]+$/, "").split(/\r\n|[\r\n]/);
  const areNumbers = lines.every((line) => /^\s*([-−]?\d+(,\d+)?)?\s*$/.test(line));
  const separator = ["\t", ";", ",", / +/].find((mark) => !areNumbers && lines.some((line) => line.trim().split(mark).length > 1)) ?? "\t";
  return lines.map((line) => (typeof separator === "string" ? line : line.trim()).split(separator).map((cell) => cell.trim().replace(/^"(.*)"$/, "$1")));
}

/** The column of each cell of a header, with −1 for the node, or undefined if `cells` is no header. @param {string[]} cells */
function headerColumns(cells) {
  const words = cells.map((cell) => cell.toLowerCase().replace(/[\s_]*[([]?\bm[)\]]?$|_m$/, ""));
  const columns = words.map((word) => COLUMN_NAMES.findIndex((name) => name.test(word)));
  if (columns.every((column) => column < 0)) return undefined;
  const named = words.findIndex((word) => NODE_NAME.test(word));
  return columns.map((column, at) => (column >= 0 ? column : at === named || (named < 0 && at === 0) ? -1 : undefined));
}

/**
 * Rows that begin with a node's name go to that node. Others fill the table from the given cell on.
 * @param {string[][]} rows @param {string[]} ids The table's rows. @param {number[]} start The row and the column that have the focus.
 * @returns {{ changes: { id: string, column: number, text: string }[], unknown: string[], isByName: boolean }}
 */
export function placeCells(rows, ids, [startRow, startColumn]) {
  const header = ids.includes(rows[0][0]) ? undefined : headerColumns(rows[0]);
  const body = rows.slice(header ? 1 : 0);
  const filled = body.filter((cells) => cells.some(Boolean));
  const isName = (/** @type {string} */ cell) => ids.includes(cell) || /^[^-−+\d.,]|[a-df-z]/i.test(cell);
  const width = Math.max(...body.map((cells) => cells.length));
  const startsWithNames = width > 1 && filled.filter(([first]) => isName(first)).length > filled.length / 2;
  // One number after a name is its height, and more are its position.
  const afterName = width === 2 ? [startColumn > HEIGHT_COLUMN ? startColumn : HEIGHT_COLUMN] : [0, 1, 2, 3, 4, 5];
  const columns = header ?? (startsWithNames ? [-1, ...afterName] : body[0].map((_, at) => startColumn + at));
  const nameAt = columns.indexOf(-1);
  const placed = nameAt < 0 ? body.map((cells, row) => ({ id: ids[startRow + row], cells })) : filled.map((cells) => ({ id: cells[nameAt] ?? "", cells }));
  if (placed.some(({ id }) => id === undefined)) throw new Error(`${body.length} rows do not fit into the ${ids.length - startRow} from here down.`);
  const changes = placed.filter(({ id }) => ids.includes(id)).flatMap(({ id, cells }) => cells.map((text, at) => ({ id, column: columns[at] ?? -1, text })));
  return {
    changes: changes.filter(({ column }) => column >= 0 && column < COLUMN_NAMES.length),
    unknown: placed.map(({ id }) => id).filter((id) => !ids.includes(id)),
    isByName: nameAt >= 0,
  };
}

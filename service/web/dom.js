// Small helpers over the DOM. Names come from boards and files, so all text goes in as text.

/** @param {string} selector @param {ParentNode} [within] */
export const find = (selector, within = document) => /** @type {HTMLElement} */ (within.querySelector(selector));

/** @param {string} selector */
export const findAll = (selector) => /** @type {HTMLElement[]} */ ([...document.querySelectorAll(selector)]);

/** An input, select or button. @param {string} selector */
export const field = (selector) => /** @type {HTMLInputElement} */ (find(selector));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Partial<HTMLElementTagNameMap[Tag]>} properties @param {(Node | string)[]} children
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves equal text alone, which keeps selections, and keeps screen readers quiet. @param {Element} target @param {string} text */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Gives `parent` one `tag` for each text. @param {Element} parent @param {"li" | "p"} tag @param {string[]} texts */
export function setTexts(parent, tag, texts) {
  texts.forEach((text, index) => setText(parent.children[index] ?? parent.appendChild(element(tag, {})), text));
  while (parent.children.length > texts.length) parent.lastElementChild?.remove();
}

/** @param {HTMLElement} select @param {string[]} names */
export function setOptions(select, names) {
  const list = /** @type {HTMLSelectElement} */ (select);
  if (list.length === names.length && names.every((name, index) => list.options[index].value === name)) return;
  const chosen = list.value;
  list.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
}

/**
 * Fills a table of a button, a state and numbers. Rows are reused, so the focus stays where it is.
 * @param {HTMLElement} table
 * @param {{ cells: string[], tone: string, isSelected: boolean, select: () => void }[]} rows
 */
export function setRows(table, rows) {
  const body = /** @type {HTMLTableSectionElement} */ (find("tbody", table));
  rows.forEach(({ cells, tone, isSelected, select }, index) => {
    const row = body.rows[index] ?? body.insertRow();
    if (!row.cells.length) {
      row.append(element("td", {}, element("button", {})), ...cells.slice(1).map(() => element("td", { className: "number" })));
    }
    cells.forEach((text, column) => setText(row.cells[column].firstElementChild ?? row.cells[column], text));
    row.cells[1].className = tone;
    row.ariaCurrent = String(isSelected);
    row.onclick = select;
  });
  while (body.rows.length > rows.length) body.deleteRow(-1);
}

/**
 * Runs `work` when the form is sent, and shows what it returns or throws.
 * @param {string} selector @param {(button: string) => Promise<string>} work
 */
export function onSubmit(selector, work) {
  const [form, output] = [find(selector), find(`${selector} output`)];
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    [form.ariaBusy, output.className, output.textContent] = ["true", "", "Working…"];
    try {
      output.textContent = await work(event.submitter?.getAttribute("value") ?? "");
    } catch (error) {
      [output.className, output.textContent] = ["failed", `Not done: ${error instanceof Error ? error.message : error}`];
    }
    form.ariaBusy = "false";
  });
}

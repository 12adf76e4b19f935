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
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, properties);
  made.append(...children);
  return made;
}

/** Leaves equal text alone, which keeps selections, and keeps screen readers quiet. @param {Element} target @param {string} text */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** @type {WeakMap<Element, string>} */ const messages = new WeakMap();

/** Shows a message of the service, in which backticks mark code. @param {Element} target @param {string} text */
export function setMessage(target, text) {
  if (messages.get(target) === text) return;
  messages.set(target, text);
  target.replaceChildren(...text.split(/`([^`]*)`/).map((part, index) => (index % 2 ? element("code", {}, part) : part)));
}

/** @type {WeakMap<Element, string>} */ const sources = new WeakMap();

/** Whether `target` was last filled from something else. It is left alone otherwise, since the user may be typing. @param {Element} target @param {unknown[]} source */
export function isDue(target, ...source) {
  const before = sources.get(target);
  return sources.set(target, JSON.stringify(source)).get(target) !== before;
}

/** Gives `parent` one `tag` for each text. @param {Element} parent @param {"li" | "p"} tag @param {string[]} texts */
export function setTexts(parent, tag, texts) {
  texts.forEach((text, index) => setMessage(parent.children[index] ?? parent.appendChild(element(tag, {})), text));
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

/** Undefined for empty text. A decimal comma will do. @param {string} text */
export function parseNumber(text) {
  const plain = text.trim().replace("−", "-").replace(/\s*m$/, "");
  if (!text.trim()) return undefined;
  if (!/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(plain)) throw new Error(`"${text.trim()}" is not a number.`);
  return Number(plain.replace(",", "."));
}

/** A cell of a table with a field for a number. @param {string} label @param {number | undefined} value */
export function numberCell(label, value) {
  const input = element("input", { inputMode: "decimal", ariaLabel: label, value: String(value ?? "") });
  input.setAttribute("autocomplete", "off");
  return /** @type {HTMLElement} */ (element("td", {}, input));
}

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {HTMLElement} form @param {string} text @param {string} className */
export function setOutput(form, text, className) {
  const output = find("output", form);
  output.className = className;
  setMessage(output, text);
}

/**
 * Runs `work` when the form is sent, and shows what it says meanwhile, and what it returns or throws.
 * @param {string | HTMLElement} target @param {(button: string, say: (text: string) => void) => Promise<string>} work
 */
export function onSubmit(target, work) {
  const form = typeof target === "string" ? find(target) : target;
  const show = (/** @type {string} */ text, className = "busy") => setOutput(form, text, className);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    show("Working…");
    try {
      show(await work(event.submitter?.getAttribute("value") ?? "", show), "");
    } catch (error) {
      show(`Not done: ${causeOf(error)}`, "failed");
    }
    form.ariaBusy = "false";
  });
}

/** Gives the chosen answer, or "" for none. @param {string} question @param {string[]} answers @returns {Promise<string>} */
export function ask(question, ...answers) {
  const dialog = /** @type {HTMLDialogElement} */ (find("#question"));
  setText(find("p", dialog), question);
  find(".fields", dialog).replaceChildren(element("button", { value: "" }, "Cancel"), ...answers.map((value) => element("button", { value }, value)));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answered) => (dialog.onclose = () => answered(dialog.returnValue)));
}

/** Saves a file, and says so. @param {string} name @param {BlobPart} contents */
export function saveAs(name, contents) {
  const link = element("a", { href: URL.createObjectURL(new Blob([contents])), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  return `Saved as ${name}.`;
}

/** @param {HTMLElement} box @param {string} tone @param {string} headline @param {string} detail */
export function showVerdict(box, tone, headline, detail) {
  box.className = `verdict ${tone}`;
  setText(box.children[0], headline);
  setMessage(box.children[1], detail);
}

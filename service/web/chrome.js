// The frame round the views: the theme and the tabs.

import { find, findAll } from "./dom.js";

/** It follows the system's until the user chooses. @param {() => void} changed */
export function startTheme(changed) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const root = document.documentElement.dataset;
  const apply = () => {
    root.theme = localStorage.getItem("theme") ?? (system.matches ? "dark" : "light");
    find("#theme").textContent = root.theme === "dark" ? "Light" : "Dark";
    changed();
  };
  system.onchange = apply;
  find("#theme").onclick = () => {
    localStorage.setItem("theme", root.theme === "dark" ? "light" : "dark");
    apply();
  };
  apply();
}

export const openTab = () => String(find('[role="tab"][aria-selected="true"]').getAttribute("aria-controls"));

/** @param {string} name */
export function showTab(name) {
  for (const tab of findAll('[role="tab"]')) {
    const isOpen = tab.id === `tab-${name}`;
    [tab.ariaSelected, tab.tabIndex] = [String(isOpen), isOpen ? 0 : -1];
    find(`#${tab.getAttribute("aria-controls")}`).hidden = !isOpen;
  }
}

/** @param {() => void} changed */
export function startTabs(changed) {
  const tabs = findAll('[role="tab"]');
  tabs.forEach((tab, index) => {
    tab.onclick = () => {
      showTab(String(tab.getAttribute("aria-controls")));
      tab.focus();
      changed();
    };
    tab.onkeydown = (event) => {
      const next = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: -1 }[event.key];
      if (next !== undefined) tabs.at(next % tabs.length)?.click();
    };
  });
}

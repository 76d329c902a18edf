/** Elements. Text reaches the page only as text nodes, so no name or marker is read as HTML. */

/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} within
 * @returns {T}
 */
export function typed(selector, type, within = document) {
  const found = within.querySelector(selector);
  if (!(found instanceof type)) throw new Error(`The page lacks ${selector}.`);
  return found;
}

/**
 * @param {string} selector
 * @param {ParentNode} within
 */
export const find = (selector, within = document) => typed(selector, HTMLElement, within);

/** @param {string} selector */
export const menu = (selector) => typed(selector, HTMLSelectElement);

/** @param {string} selector */
export const button = (selector) => typed(selector, HTMLButtonElement);

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Text that stays the same is left alone, so that it can be selected.
 * @param {Element} element
 * @param {string} text
 */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Give a menu its choices, and keep the one made if it is still among them.
 * @param {HTMLSelectElement} list
 * @param {string[][]} choices Pairs of value and label.
 */
export function offer(list, choices) {
  const current = [...list.options].map((option) => [option.value, option.textContent]);
  if (JSON.stringify(current) === JSON.stringify(choices)) return;
  const chosen = list.value;
  list.replaceChildren(...choices.map(([value, label]) => new Option(label, value)));
  if (choices.some(([value]) => value === chosen)) list.value = chosen;
}

/**
 * Move a menu by some entries, as if the operator had.
 * @param {HTMLSelectElement} list
 * @param {number} by
 */
export function step(list, by, wrap = false) {
  const index = wrap ? (list.selectedIndex + by) % list.length : list.selectedIndex + by;
  if (!(index >= 0 && index < list.length)) return;
  list.selectedIndex = index;
  list.dispatchEvent(new Event("change", { bubbles: true }));
}

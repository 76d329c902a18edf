/** Which streams and channels the traces show. */

import { button, find, menu, offer, typed, write } from "./dom.js";
import { cleanedStreams, store } from "./store.js";

const KINDS = {
  primary: "Primaries",
  reference: "References",
  trigger: "Triggers",
  aux: "Auxiliary",
};

const streams = menu("#traces-streams");
const group = menu("#traces-group");
const rows = menu("#traces-rows");
const filter = typed("#traces-filter", HTMLInputElement);
let page = 0;

if (innerHeight < 800) rows.value = "8";

export function offerChoices() {
  const cleaned = cleanedStreams();
  offer(streams, [
    ...cleaned.map((name) => [`raw/${name}`, `raw above ${name}`]),
    ...cleaned.map((name) => [`raw+${name}`, `${name} over raw`]),
    ...[...cleaned, "raw"].map((name) => [name, name]),
  ]);
  // Channels of one group share a scale bar, so they must share a unit.
  const groups = new Map();
  for (const [kind, label] of Object.entries(KINDS)) {
    for (const { unit } of store.rig?.channels.filter((each) => each.kind === kind) ?? []) {
      groups.set(`${kind} ${unit}`, kind === "aux" && unit ? `${label} (${unit})` : label);
    }
  }
  offer(group, [...groups]);
}

/** The streams of each pane. */
export const chosenPanes = () => streams.value.split("/").map((pane) => pane.split("+"));

/** The channels of the group that pass the filter. A whole name matches only itself. */
function candidates() {
  const all =
    store.rig?.channels.filter(({ kind, unit }) => `${kind} ${unit}` === group.value) ?? [];
  const names = all.map(({ name }) => name.toLowerCase());
  const words = filter.value
    .toLowerCase()
    .split(",")
    .map((word) => word.trim())
    .filter(Boolean);
  /** @param {string} name */
  const passes = (name) =>
    words.some((word) => (names.includes(word) ? name === word : name.includes(word)));
  return all.filter((_, index) => !words.length || passes(names[index]));
}

/**
 * The channels on the present page. A butterfly has all on one.
 * @param {boolean} stacked
 */
export function chosenChannels(stacked) {
  const all = candidates();
  const size = (stacked && Number(rows.value)) || Math.max(1, all.length);
  const last = Math.max(0, Math.ceil(all.length / size) - 1);
  page = Math.max(0, Math.min(page, last));
  const shown = all.slice(page * size, (page + 1) * size);
  const range = `${page * size + 1}–${page * size + shown.length} of ${all.length}`;
  write(find("#traces-page"), all.length ? range : "No such channel");
  rows.disabled = !stacked;
  button("#traces-previous").disabled = page === 0;
  button("#traces-next").disabled = page === last;
  return shown;
}

/** @param {number} by */
export function turnPage(by) {
  page += by;
}

/** Turn to the page of the picked channel. */
export function revealSelected() {
  const index = candidates().findIndex(({ name }) => name === store.selected);
  if (index >= 0) page = Math.floor(index / Number(rows.value)) || 0;
}

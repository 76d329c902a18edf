/** The Removed panel: each component that is being taken out, with its pattern on the map. */

import { find, html, write } from "./dom.js";
import { counted } from "./format.js";
import { drawHelmet } from "./helmet.js";
import { look } from "./link.js";
import { keepFresh, on, store } from "./store.js";
import { colour, shade } from "./theme.js";

/**
 * @typedef {object} Component
 * @property {string} stage
 * @property {number} low_hz
 * @property {number} high_hz
 * @property {number} peak_hz
 * @property {number} strength_db
 * @property {string | null} sensor
 * @property {"calibration" | "live"} origin
 * @property {Float32Array} pattern
 */

const MAX_CARDS = { overview: 6, enlarged: 48 };

const panel = find("#removed");
let drawn = "";

/**
 * @param {Component} component
 * @param {string[]} channels
 */
function card({ stage, low_hz, high_hz, peak_hz, strength_db, sensor, origin, pattern }, channels) {
  const hz = (/** @type {number} */ value) => Number(value.toFixed(1));
  const band = `${hz(low_hz)}–${hz(high_hz)} Hz`;
  const from = `${sensor ? `sensor ${sensor}` : "outside"}${origin === "live" ? " · live" : ""}`;
  const learnt = origin === "live" ? "learnt while running" : "from the calibration";
  const item = html(
    "li",
    { title: `${band}, ${learnt}, removed by ${stage}` },
    html("b", {}, `${hz(peak_hz)} Hz · ${Math.round(strength_db)} dB`),
    html("span", { class: "note" }, from),
    html("span", { class: "note large" }, `${band} · ${stage}`),
  );
  if (store.rig?.helmet) {
    const { picture, spots } = drawHelmet(store.rig.helmet, false);
    const scale = [colour("cleaned"), colour("line"), colour("raw")];
    for (const { slice } of spots.values()) slice.style.fill = scale[1];
    channels.forEach((name, index) => {
      spots.get(name)?.slice.style.setProperty("fill", shade(scale, (pattern[index] + 1) / 2 || 0));
    });
    item.prepend(html("div", { class: "map" }, picture));
  }
  return item;
}

for (const topic of /** @type {const} */ (["rig", "look"])) {
  on(topic, () => {
    drawn = "";
  });
}

keepFresh(panel, 2000, async () => {
  const limit = MAX_CARDS[document.body.dataset.view === "overview" ? "overview" : "enlarged"];
  /** @type {{components: Component[], channels: string[], total: number} | null} */
  const reply = await look("removed", { limit });
  if (!reply) return;
  const { components, channels, total } = reply;
  const reasons = Object.entries(store.state?.status?.aside ?? {})
    .filter(([stage]) => stage === "fsssc")
    .map(([, reason]) => reason);
  const idle = ["No component is being removed.", ...reasons].join(" ");
  write(find(".empty", panel), total ? "" : idle);
  const part = total > limit ? `the ${limit} strongest of ` : "";
  write(find("#removed-count"), total ? part + counted(total, "component") : "");
  const signature = JSON.stringify(components, (key, value) => (key === "pattern" ? 0 : value));
  if (signature === drawn) return;
  drawn = signature;
  panel.classList.toggle("unmapped", !store.rig?.helmet);
  find("#removed-list").replaceChildren(...components.map((each) => card(each, channels)));
});

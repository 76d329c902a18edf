/** What the operator can do to the daemon. */

import { button, find, menu, offer, typed, write } from "./dom.js";
import { clock } from "./format.js";
import { ask, look, Refusal } from "./link.js";
import { badChannels, on, recorders, store } from "./store.js";

/** @type {number | undefined} */
let toastTimer;
/** @type {Promise<{sample: number} | null>} */
let markedMoment = Promise.resolve(null);
/** @type {string | null} How the last calibration stood at the last look. */
let reported = null;
let calibrationSeconds = 0;

/**
 * @param {string} text
 * @param {"good" | "bad"} tone
 */
function toast(text, tone) {
  const box = find("#toast");
  box.textContent = text;
  box.dataset.tone = tone;
  box.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(
    () => box.toggleAttribute("hidden", true),
    tone === "bad" ? 12_000 : 3000,
  );
}

/**
 * Ask for something, and tell the operator how it went. Return the reply, if one came.
 * @param {string} op
 * @param {object} fields
 */
export async function act(op, fields, done = "") {
  try {
    const reply = await ask(op, fields);
    if (done) toast(done, "good");
    return reply;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    toast(error.message, "bad");
  }
}

/**
 * Return a function that opens a dialog.
 * @param {string} name
 * @param {(fields: Record<string, FormDataEntryValue>) => void} submit
 */
function dialog(name, submit) {
  const box = typed(`#${name}-dialog`, HTMLDialogElement);
  const form = typed("form", HTMLFormElement, box);
  find("footer [type=button]", box).onclick = () => box.close();
  form.onsubmit = () => submit(Object.fromEntries(new FormData(form)));
  return () => {
    box.showModal();
    box.querySelector("input")?.select();
  };
}

const openRecord = dialog("record", (fields) => act("record", fields));
const openStop = dialog("stop", ({ name }) => act("stop_recording", { name }, "Stopping…"));
const openMark = dialog("mark", async ({ text }) => {
  act("mark", { text, ...(await markedMoment) }, `Marker added: ${text}`);
});

button("#help").onclick = dialog("help", () => {});
const openDoubts = dialog("subject", () => {
  act("calibrate", { seconds: calibrationSeconds, sure: true });
});
const openCalibrate = dialog("calibrate", async ({ seconds }) => {
  calibrationSeconds = Number(seconds);
  const doubts = await act("calibrate", { seconds: calibrationSeconds });
  if (!doubts?.length) return;
  write(find("#subject-doubts"), doubts.join(" "));
  openDoubts();
});
button("#calibrate").onclick = () => {
  if (isCalibrating()) act("cancel_calibration", {});
  else openCalibrate();
};
button("#calibrate-undo").onclick = () => {
  typed("#calibrate-dialog", HTMLDialogElement).close();
  act("undo_calibration", {}, "The calibration before is in force again.");
};
button("#mark").onclick = () => {
  markedMoment = look("now");
  openMark();
};
button("#record").onclick = () => {
  const running = recorders().map(({ name, seconds }) => [
    name,
    `${name} (${clock(seconds ?? 0)})`,
  ]);
  offer(menu("#stop-name"), running);
  (running.length ? openStop : openRecord)();
};
button("#sensors-bad").onclick = () => {
  const channel = store.selected ?? "";
  const bad = !badChannels().has(channel);
  act("set_bad", { channel, bad }, `${channel} ${bad ? "marked bad" : "unmarked"}`);
};

function isCalibrating() {
  const progress = store.state?.status?.calibrating;
  return progress?.state === "collecting" || progress?.state === "learning";
}

function updateButtons() {
  const { state, rig, selected } = store;
  const connected = Boolean(state?.answering);
  const operator = connected && Boolean(rig?.operator);
  const recording = recorders().length > 0;
  button("#calibrate").disabled = !operator;
  button("#calibrate-undo").hidden = !state?.status?.can_undo_calibration;
  write(button("#calibrate"), isCalibrating() ? "Cancel calibration" : "Calibrate");
  button("#mark").disabled = !operator;
  button("#record").disabled = recording ? !operator : !connected || !!state?.recording.starting;
  button("#sensors-bad").disabled = !operator || !selected;
  write(button("#record"), recording ? "Stop recording" : "Record");
  write(find("#record-folder"), state?.recording.folder ?? "");
  const verb = badChannels().has(selected ?? "") ? `Unmark ${selected}` : `Mark ${selected} bad`;
  write(button("#sensors-bad"), selected ? verb : "Pick a sensor");
}

function reportCalibration() {
  if (!store.state?.status) return;
  const progress = store.state.status.calibrating;
  const now = `${progress?.id} ${progress?.state}`;
  if (reported !== null && reported !== now) {
    if (progress?.state === "done") toast("The calibration is in force.", "good");
    if (progress?.cancelled) toast("The calibration is cancelled.", "good");
    else if (progress?.error) toast(`Calibration failed. ${progress.error}`, "bad");
  }
  reported = now;
}

on("state", reportCalibration);
on("state", updateButtons);
on("selected", updateButtons);
updateButtons();
